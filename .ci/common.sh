# Shared by the checks beside it. Those that unpack Debian's packages need Debian 12 on x86-64.
set -euo pipefail
project=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
python=${PYTHON:-python3}
# These are the flags of setup.py, with warnings as errors.
flags=(-O3 -ffp-contract=off -fno-math-errno -Wall -Wextra -Werror -Iemsde/_native/vector -Iemsde/include)

# Ends the check before it builds anything if a tool is missing. Each argument is command:package.
require() {
    local missing=()
    for tool in "$@"; do
        command -v "${tool%:*}" >/dev/null || missing+=("${tool#*:}")
    done
    if [ ${#missing[@]} -gt 0 ]; then
        echo "$(basename "$0") lacks some tools; on Debian, run: apt-get install ${missing[*]}" >&2
        exit 1
    fi
}

# Unpacks the packages of an architecture and a suite, with all that they need, into ./root. Nothing is installed.
unpack() {
    local architecture=$1 suite=$2 mirror
    shift 2
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sort -u | sed -n 1p)
    mkdir -p lists/partial cache/archives/partial root
    touch status
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] ${mirror:?run apt-get update} $suite main" >sources.list
    local apt=(apt-get -qq -o APT::Architecture="$architecture" -o APT::Architectures::="$architecture"
               -o Dir::Etc::sourcelist="$PWD/sources.list" -o Dir::Etc::sourceparts=-
               -o Dir::State::lists="$PWD/lists" -o Dir::State::status="$PWD/status" -o Dir::Cache="$PWD/cache")
    "${apt[@]}" update
    "${apt[@]}" install -y --download-only --no-install-recommends "$@"
    for package in cache/archives/*.deb; do dpkg-deb -x "$package" root; done
}

# For a cross build: copies the sources into ./package, goes there, and writes the core as core.c.
translate_core() {
    [ -x tools/bin/cython ] || { "$python" -m venv tools && tools/bin/pip install -q Cython; }
    rm -rf package && mkdir package
    git -C "$project" ls-files -z | tar -C "$project" --null -T - -c | tar -C package -x
    cd package
    ../tools/bin/cython emsde/_core.pyx -o core.c
}
