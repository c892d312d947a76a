#!/usr/bin/env bash
# Installs the system tools that the tests lack, as root on Debian, and otherwise names them. Some may go into $1.
# With `servers` as $2, it sees only to what Kafka, Redis and PostgreSQL need.
set -euo pipefail
bin=$(cd "$1" && pwd)
PATH=$bin:$PATH

missing=()
command -v valkey-server redis-server > /dev/null || missing+=(redis-server)
if [[ -z ${LOADSTREAM_TEST_POSTGRES:-} ]]; then
    command -v postgres > /dev/null || compgen -G '/usr/lib/postgresql/*/bin/postgres' > /dev/null || missing+=(postgresql)
fi
if [[ ${2:-} != servers ]]; then
    command -v chromium chromium-browser google-chrome > /dev/null || missing+=(chromium)
    command -v curl > /dev/null || missing+=(curl)
    command -v kubectl > /dev/null || missing+=(kubernetes-client)
    command -v openssl > /dev/null || missing+=(openssl)
    command -v promtool > /dev/null || missing+=(promtool)
    command -v systemd-analyze > /dev/null || missing+=(systemd)
fi
if [[ -z ${LOADSTREAM_TEST_KAFKA:-} ]]; then
    command -v java > /dev/null || missing+=(default-jre-headless)
    command -v mvn > /dev/null || missing+=(maven)
fi
(( ${#missing[@]} )) || exit 0

if (( EUID != 0 )) || ! command -v apt-get > /dev/null; then
    echo "Some tests will fail without these Debian packages, or their equivalents: ${missing[*]}" >&2
    exit 0
fi

# Debian 12 has it only in the package `prometheus`, and installing that would start a server.
unpack_promtool() (
    folder=$(mktemp -d)
    trap 'rm -r "$folder"' EXIT
    chown _apt "$folder"
    cd "$folder"
    apt-get download --quiet prometheus
    dpkg-deb --extract prometheus_*.deb .
    install usr/bin/promtool "$bin"
)

echo "Installing for the tests: ${missing[*]}" >&2
apt-get update --quiet
packages=()
for name in "${missing[@]}"; do
    if [[ $name == promtool && -z $(apt-cache search --names-only '^promtool$') ]]; then
        unpack_promtool
    elif [[ $name == redis-server ]]; then
        # The program is in redis-tools. The package redis-server adds only a link to it, and starts a service.
        packages+=(redis-tools)
    else
        packages+=("$name")
    fi
done
if [[ " ${missing[*]} " == *" postgresql "* ]]; then
    # Left to itself, the package would create a server of its own, and start it.
    no_cluster=/etc/postgresql-common/createcluster.d/loadstream.conf
    install -D --mode 644 <(echo 'create_main_cluster = false') "$no_cluster"
    trap 'rm -f "$no_cluster"' EXIT
fi
DEBIAN_FRONTEND=noninteractive apt-get install --quiet --yes --no-install-recommends \
    --option DPkg::Lock::Timeout=120 "${packages[@]}"
if [[ " ${missing[*]} " == *" redis-server "* ]]; then
    ln --symbolic --force /usr/bin/redis-check-rdb "$bin/redis-server"
fi
