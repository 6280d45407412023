# shellcheck shell=bash
# Fetches the servers and tools that tests need into .cache, by package name. Source it, then call need_*.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
CACHE=${MCDATA_CACHE:-$ROOT/.cache}
export PATH=$CACHE/bin:$PATH
# This is the Makefile's choice too. If the two differed, each would rebuild what the other has built.
: "${OPENSSL_NO_VENDOR:=$(pkg-config --atleast-version=3 openssl 2>/dev/null && echo 1 || echo 0)}"
export OPENSSL_NO_VENDOR

fail() {
  echo "$*" >&2
  exit 1
}

# unpack_debian PACKAGE: puts it and whatever it lacks in the cache, which needs no privileges.
unpack_debian() {
  local package=$1 apt=$CACHE/apt root=$CACHE/debian deb
  command -v apt-get >/dev/null || fail "Install what Debian calls $package, and try again."
  echo "Fetching $package" >&2
  mkdir -p "$apt/lists/partial" "$apt/archives/partial" "$root" "$CACHE/bin"
  local options=(-qq -o "Dir::State::Lists=$apt/lists" -o "Dir::Cache=$apt" -o Debug::NoLocking=1
    -o APT::Sandbox::User=root)
  apt-get "${options[@]}" update
  apt-get "${options[@]}" install -y --download-only --reinstall --no-install-recommends "$package" >/dev/null
  for deb in "$apt"/archives/*.deb; do
    dpkg-deb -x "$deb" "$root"
    rm "$deb"
  done
}

# need_debian COMMAND PACKAGE: uses the command if it is installed, and otherwise unpacks the package.
need_debian() {
  local command=$1 package=$2 root=$CACHE/debian binary
  command -v "$command" >/dev/null && return
  [ -e "$root/usr/bin/$command" ] || unpack_debian "$package"
  binary=$(find "$root"/{usr/,}{bin,sbin} -name "$command" 2>/dev/null | head -n 1 || true)
  [ -n "$binary" ] || fail "The package $package has no $command."
  local libraries
  libraries=$root/usr/lib/$(uname -m)-linux-gnu:$root/lib/$(uname -m)-linux-gnu
  libraries+=:$root/usr/lib/$(uname -m)-linux-gnu/$command
  printf '#!/bin/sh\nLD_LIBRARY_PATH="%s" exec "%s" "$@"\n' "$libraries" "$binary" >"$CACHE/bin/$command"
  chmod +x "$CACHE/bin/$command"
}

# need_python COMMAND PACKAGE==VERSION
need_python() {
  local command=$1 environment=$CACHE/python/$2
  if [ ! -x "$environment/bin/$command" ]; then
    echo "Fetching $2" >&2
    python3 -m venv "$environment"
    "$environment/bin/pip" install --quiet --disable-pip-version-check "$2"
  fi
  mkdir -p "$CACHE/bin"
  ln -sf "$environment/bin/$command" "$CACHE/bin/$command"
}

# Leaves the broker's jars in $KAFKA_JARS.
need_kafka() {
  local pom=$ROOT/tests/stack/pom.xml
  KAFKA_JARS=$CACHE/kafka-$(cksum <"$pom" | cut -d ' ' -f 1)
  command -v java >/dev/null || fail "Kafka needs Java 17 or later (Debian: default-jre-headless)."
  [ -d "$KAFKA_JARS" ] && return
  command -v mvn >/dev/null || fail "Kafka is fetched with Maven (Debian: maven)."
  echo "Fetching Apache Kafka" >&2
  mvn --quiet --batch-mode --file "$pom" -DoutputDirectory="$KAFKA_JARS.partial" \
    org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies
  mv "$KAFKA_JARS.partial" "$KAFKA_JARS"
}

# Leaves grpc-python, an interpreter that can generate, run and type-check gRPC clients.
need_grpc_python() {
  local packages=(grpcio-tools==1.86.0 mypy==2.4.1 types-grpcio==1.85.0.20261028 types-protobuf==7.35.1.20261215)
  local environment
  environment=$CACHE/python/grpc-$(cksum <<<"${packages[*]}" | cut -d ' ' -f 1)
  if [ ! -x "$environment/bin/mypy" ]; then
    echo "Fetching grpcio" >&2
    python3 -m venv "$environment"
    "$environment/bin/pip" install --quiet --disable-pip-version-check "${packages[@]}"
  fi
  mkdir -p "$CACHE/bin"
  printf '#!/bin/sh\nexec "%s/bin/python" "$@"\n' "$environment" >"$CACHE/bin/grpc-python"
  chmod +x "$CACHE/bin/grpc-python"
}

# Leaves pjsip-python, an interpreter that can import PJSIP.
need_pjsip() {
  local package=pjsua2-python==2.15.1.post1
  local environment=$CACHE/python/$package
  if ! "$environment/bin/python" -c 'import pjsua2' 2>/dev/null; then
    echo "Fetching $package" >&2
    python3 -m venv "$environment"
    "$environment/bin/pip" install --quiet --disable-pip-version-check --only-binary :all: "$package"
  fi
  mkdir -p "$CACHE/bin"
  printf '#!/bin/sh\nexec "%s/bin/python" "$@"\n' "$environment" >"$CACHE/bin/pjsip-python"
  chmod +x "$CACHE/bin/pjsip-python"
}

need_test_tools() {
  need_grpc_python
  need_pjsip
  need_kamailio
  need_debian sipp sip-tester
  need_debian tshark tshark
  need_debian dumpcap wireshark-common
  need_debian ip iproute2
  need_debian ping iputils-ping
}

# Leaves the folder of its modules in $KAMAILIO_MODULES.
need_kamailio() {
  need_debian kamailio kamailio
  KAMAILIO_MODULES=$(find {"$CACHE/debian",}/usr/lib/*/kamailio/modules -maxdepth 0 2>/dev/null | head -n 1 || true)
  export KAMAILIO_MODULES
}
