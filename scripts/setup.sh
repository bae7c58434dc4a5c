# shellcheck shell=bash
# Sourced by the other scripts: moves to the repository and installs what a build needs.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit

is_debian() {
    command -v apt-get >/dev/null && command -v dpkg-query >/dev/null
}

as_root() {
    if [ "$(id -u)" -eq 0 ]; then "$@"; else sudo "$@"; fi
}

# Installs those of the named Debian packages that are missing.
install_packages() {
    local package missing=()
    for package in "$@"; do
        dpkg-query --show --showformat='${db:Status-Status}\n' "$package" 2>/dev/null | grep -qx installed ||
            missing+=("$package")
    done
    [ ${#missing[@]} -eq 0 ] && return
    echo "These Debian packages are missing, and will be installed with apt-get: ${missing[*]}" >&2
    [ "$(id -u)" -eq 0 ] || echo "That takes sudo. To do without it, stop now and install them yourself." >&2
    as_root apt-get update -qq >&2
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" >&2
}

# Unpacks each named Debian package into target/tools/PACKAGE. Installing it would start it as a service.
unpack_packages() {
    local package folder
    for package in "$@"; do
        folder=target/tools/$package
        [ -e "$folder/unpacked" ] && continue
        rm -rf "$folder"
        mkdir -p "$folder"
        # The download fails while the lists of packages are missing or old.
        (cd "$folder" && { apt-get download -qq "$package" ||
            { as_root apt-get update -qq && apt-get download -qq "$package"; }; }) >&2
        dpkg-deb --extract "$folder"/*.deb "$folder"
        rm "$folder"/*.deb
        touch "$folder/unpacked"
    done
}

install_rust() {
    PATH="$PATH:${CARGO_HOME:-$HOME/.cargo}/bin"
    command -v cargo >/dev/null && return
    echo "Installing Rust with rustup" >&2
    if is_debian; then install_packages curl ca-certificates; fi
    curl --proto '=https' --tlsv1.2 -fsS https://sh.rustup.rs | sh -s -- -y --no-modify-path >&2
}

# The bundled RocksDB takes over half an hour of CPU to compile, so the system's is linked if it has one.
find_rocksdb() {
    local library version tested=7.8 reason="No system RocksDB was found"
    [ -n "${ROCKSDB_LIB_DIR:-}${ROCKSDB_COMPILE:-}" ] && return
    for library in /usr/lib/*-linux-gnu/librocksdb.so /usr/lib{,64}/librocksdb.so \
        {/usr/local,/opt/homebrew}/lib/librocksdb.{so,dylib}; do
        [ -e "$library" ] || continue
        version=$(basename "$(readlink -f "$library")" | sed -nE 's/^[^0-9]*([0-9]+\.[0-9]+).*/\1/p')
        if ! printf '%s\n' $tested "$version" | sort -VC; then
            reason="$library has version ${version:-unknown}, and sketchd needs $tested or later"
            continue
        fi
        [ "$version" = $tested ] || echo "Linking RocksDB $version, though sketchd is tested with $tested." \
            "If it misbehaves, set ROCKSDB_COMPILE=1 to compile the bundled one." >&2
        export ROCKSDB_LIB_DIR="${library%/*}"
        return
    done
    echo "$reason, so the bundled RocksDB will be compiled. That takes over half an hour of CPU, once." >&2
}

# Builds for `local` stores or for `s3` too, and sets `binary`. Shared storage takes long, so once built it stays.
build_release() {
    local release=${CARGO_TARGET_DIR:-target}/release features=
    if [ "$1" = s3 ] || [ -e "$release/has-s3" ]; then features=s3; fi
    cargo build --release --locked --features "$features"
    if [ -n "$features" ]; then touch "$release/has-s3"; fi
    # shellcheck disable=SC2034 # The caller uses it.
    binary=$(cd "$release" && pwd)/sketchd
}

# Installs the npm packages of the tests, statsd among them.
install_node_modules() {
    if is_debian && ! command -v npm >/dev/null; then install_packages nodejs npm; fi
    if ! cmp -s tests/package-lock.json tests/node_modules/.installed.json; then
        npm ci --prefix tests --ignore-scripts --no-audit --no-fund --loglevel error
        cp tests/package-lock.json tests/node_modules/.installed.json
    fi
}

if is_debian; then install_packages build-essential libclang-dev librocksdb-dev; fi
install_rust
find_rocksdb
