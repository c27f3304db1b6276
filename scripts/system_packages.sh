#!/bin/sh
# Install the Linux packages that pip cannot, or name them where that is not allowed.
# Usage: system_packages.sh GROUP...   with the groups qt, xvfb, dicom and venv.
set -eu

[ "$(uname)" = Linux ] || exit 0

wanted=""
for group in "$@"; do
    case $group in
    qt) wanted="$wanted libgl1 libegl1 libgl1-mesa-dri libglib2.0-0 libdbus-1-3 libfontconfig1
        fonts-dejavu-core libxkbcommon-x11-0 libxcb-cursor0 libxcb-icccm4 libxcb-keysyms1
        libxcb-shape0" ;;
    xvfb) wanted="$wanted xvfb xauth" ;;
    dicom) wanted="$wanted dicom3tools" ;;
    venv) wanted="$wanted python3-venv" ;;
    *) echo "Unknown group: $group" >&2; exit 2 ;;
    esac
done

if ! command -v apt-get >/dev/null; then
    echo "If the next step fails, install what your system calls these Debian packages:" $wanted
    exit 0
fi

missing=""
for package in $wanted; do
    # Newer releases add "t64" to the names of some libraries.
    dpkg-query --show --showformat '${db:Status-Status}\n' "$package" "${package}t64" 2>/dev/null |
        grep -qx installed || missing="$missing $package"
done
[ -n "$missing" ] || exit 0

as_root=""
[ "$(id -u)" = 0 ] || as_root="sudo --non-interactive"
if $as_root true 2>/dev/null; then
    echo "Installing system packages:$missing"
    $as_root apt-get update -qq || true # one unreachable source need not stop the install
    $as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq --yes --no-install-recommends $missing && exit 0
fi
echo "System packages are missing. Install them with: sudo apt-get install$missing" >&2
