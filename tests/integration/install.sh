#!/usr/bin/env bash
# Puts Telegraf, mosquitto and Prometheus into the folder $1, or fails and says what it lacks. No server is started.
set -euo pipefail
bin=$(cd "$1" && pwd)
PATH=$bin:$PATH:/usr/sbin
cache=${XDG_CACHE_HOME:-$HOME/.cache}/loadstream

telegraf=github.com/influxdata/telegraf/cmd/telegraf@v1.37.3
# With the tag `custom`, only the plugins that are named are built.
tags=custom,inputs.internal,inputs.modbus,inputs.mqtt_consumer,inputs.opcua,outputs.exec,outputs.http,outputs.kafka
tags+=,parsers.value,processors.starlark,serializers.influx

fail() {
    echo "$1" >&2
    exit 1
}

# Installing the package would start its server, so only its libraries are installed and its program is unpacked.
unpack() (
    (( EUID == 0 )) && command -v apt-get > /dev/null || fail "The integration tests need $1; install it"
    echo "Unpacking Debian's $1 into $bin" >&2
    folder=$(mktemp -d)
    trap 'rm -r "$folder"' EXIT
    chown _apt "$folder"
    cd "$folder"
    apt-get update --quiet
    mapfile -t libraries < <(apt-cache depends "$1" | awk '$1 == "Depends:" && $2 ~ /^lib/ && $2 !~ /^libjs/ { print $2 }')
    DEBIAN_FRONTEND=noninteractive apt-get install --quiet --yes --no-install-recommends --no-upgrade "${libraries[@]}"
    apt-get download --quiet "$1"
    dpkg-deb --extract ./*.deb .
    install usr/*bin/"$1" "$bin"
)

# Go 1.21 and later fetch the release of Go that Telegraf asks for.
find_go() {
    PATH=$cache/go/bin:$PATH
    if ! go env GOTOOLCHAIN 2> /dev/null | grep --quiet .; then
        command -v micromamba > /dev/null || fail "Building Telegraf takes Go 1.21 or later; install it, or micromamba"
        micromamba create --quiet --yes --prefix "$cache/go" --channel conda-forge go
    fi
}

for server in mosquitto prometheus; do
    command -v $server > /dev/null || unpack $server
    [[ -e $bin/$server ]] || ln -s "$(command -v $server)" "$bin/$server"
done

built=$cache/telegraf-$(echo "$telegraf $tags" | cksum | cut -d ' ' -f 1)
if [[ ! -x $built/telegraf ]]; then
    find_go
    echo "Building Telegraf, once, into $built; that takes a few minutes" >&2
    GOBIN=$built CGO_ENABLED=0 GOTOOLCHAIN=auto nice go install -p 1 -tags "$tags" "$telegraf"
fi
ln -sf "$built/telegraf" "$bin/telegraf"
