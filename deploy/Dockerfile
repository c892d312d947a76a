# Build from the repository's root: docker build --file deploy/Dockerfile --tag loadstream .
FROM python:3.13-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY loadstream loadstream
COPY models models
COPY stream_app stream_app
# No compiler is needed. On ARM, Faust has no wheel and installs as plain Python.
RUN python -m venv --without-pip /opt/loadstream \
    && pip --python /opt/loadstream/bin/python install --no-cache-dir --constraint constraints.txt . \
    && for package in numba pandas scipy; do \
        find /opt/loadstream/lib/python3.13/site-packages/"$package" -name tests -prune -exec rm -r {} + || exit; \
    done \
    && /opt/loadstream/bin/loadstream warmup --portable

FROM python:3.13-slim
RUN install --directory --owner 10001 --group 10001 /data
COPY --from=build /opt/loadstream /opt/loadstream
# Kernels are compiled into NUMBA_CACHE_DIR only on a processor too old for those of the install.
ENV PATH=/opt/loadstream/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    NUMBA_CACHE_DIR=/tmp/kernels \
    LOADSTREAM_HOST=0.0.0.0 \
    LOADSTREAM_DATA_DIR=/data
USER 10001:10001
WORKDIR /data
EXPOSE 6066
ENTRYPOINT ["loadstream"]
CMD ["run"]
