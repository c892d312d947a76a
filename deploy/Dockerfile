# Build from the repository's root: docker build --file deploy/Dockerfile --tag loadstream .
FROM python:3.13-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY models models
COPY stream_app stream_app
RUN python -m venv /opt/loadstream \
    && /opt/loadstream/bin/pip install --no-cache-dir --constraint constraints.txt .
# Spares a worker the compilation on its first reading.
RUN /opt/loadstream/bin/loadstream warmup --portable

FROM python:3.13-slim
RUN useradd --uid 10001 --create-home loadstream \
    && install --directory --owner loadstream /data /var/cache/loadstream
COPY --from=build /opt/loadstream /opt/loadstream
ENV PATH=/opt/loadstream/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    NUMBA_CACHE_DIR=/var/cache/loadstream \
    LOADSTREAM_HOST=0.0.0.0 \
    LOADSTREAM_DATA_DIR=/data
USER 10001
WORKDIR /data
EXPOSE 6066
ENTRYPOINT ["loadstream"]
CMD ["run"]
