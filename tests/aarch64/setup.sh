#!/usr/bin/env bash
# setup.sh DIR: unpacks Debian's aarch64 Python and the runtime's aarch64 wheels into DIR, and writes DIR/python.
# It installs nothing on this machine.
set -euo pipefail
mkdir -p "$1"
dir=$(realpath "$1")
checkout=$(realpath "$(dirname "$0")/../..")

if [ ! -e "$dir/root/usr/bin/python3" ]; then
    mkdir -p "$dir"/apt/{lists,archives}/partial
    touch "$dir/apt/status"
    apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures::=arm64 -o APT::Sandbox::User="$(id -un)"
         -o Dir::State="$dir/apt" -o Dir::State::status="$dir/apt/status" -o Dir::Cache="$dir/apt")
    "${apt[@]}" update
    "${apt[@]}" install --download-only --no-install-recommends python3 libstdc++6
    for package in "$dir"/apt/archives/*.deb; do dpkg-deb -x "$package" "$dir/root"; done
fi

# JetPack 6 has Python 3.10, whose last ONNX Runtime is 1.23.2.
version=$(basename "$(realpath "$dir/root/usr/bin/python3")")
mapfile -t needs < <(python -c 'import sys, tomllib
print(*tomllib.load(open(sys.argv[1], "rb"))["project"]["dependencies"], sep="\n")' "$checkout/pyproject.toml")
fetch() {
    [ -d "$dir/$1" ] || python -m pip install -q --no-compile --target "$dir/$1" --python-version "${version#python}" \
        --only-binary :all: --platform=manylinux{2014,_2_{24,26,27,28,31,34,35}}_aarch64 "${@:2}"
}
fetch packages "${needs[@]}" "onnxruntime==${ONNXRUNTIME:-1.23.2}"
fetch openvino --no-deps openvino

# qemu looks for every absolute path under its -L folder first. `-0` makes this script Python's sys.executable.
cat >"$dir/python" <<END
#!/bin/sh
export PYTHONHOME="$dir/root/usr" PYTHONPATH="$checkout:$dir/packages:\${MORE_PACKAGES:-}" PYTHONPYCACHEPREFIX="$dir/pycache"
exec qemu-aarch64 -cpu cortex-a76 -L "$dir/root" -0 "\$0" "$dir/root/usr/bin/$version" "\$@"
END
chmod +x "$dir/python"
