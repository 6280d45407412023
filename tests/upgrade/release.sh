# shellcheck shell=bash
# Provides the last release. Source it, then call need_release.
# shellcheck source=tests/stack/tools.sh
source "$(dirname "${BASH_SOURCE[0]}")/../stack/tools.sh"

RELEASE_COMMIT=c278d7e214e6c85febdae3f2b719fbc8b2991587

# Exports MCDATA_RELEASE_SOURCE and MCDATA_RELEASE_BINARY. The binary is built, unless that variable names one.
need_release() {
  local folder=$CACHE/release-$RELEASE_COMMIT
  export MCDATA_RELEASE_SOURCE=$folder/source
  if [ ! -d "$MCDATA_RELEASE_SOURCE" ]; then
    git -C "$ROOT" cat-file -e "$RELEASE_COMMIT" || fail "The release is not in this clone. Try git fetch --unshallow."
    mkdir -p "$folder/partial"
    git -C "$ROOT" archive "$RELEASE_COMMIT" | tar -x -C "$folder/partial"
    mv "$folder/partial" "$MCDATA_RELEASE_SOURCE"
  fi
  if [ -z "${MCDATA_RELEASE_BINARY:-}" ] && [ ! -x "$folder/mcdata" ]; then
    echo "Building the release" >&2
    cargo build --locked --manifest-path "$MCDATA_RELEASE_SOURCE/Cargo.toml" --target-dir "$folder/target"
    mv "$folder/target/debug/mcdata" "$folder/mcdata"
    rm -r "$folder/target"
  fi
  MCDATA_RELEASE_BINARY=$(realpath -e "${MCDATA_RELEASE_BINARY:-$folder/mcdata}")
  export MCDATA_RELEASE_BINARY
}
