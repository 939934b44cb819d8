#!/bin/sh
# Installs the Debian packages that are missing, where that is possible. Usage: $0 PYTHON [test]
set -u
missing=""
need() { command -v "$1" >/dev/null 2>&1 || missing="$missing $2"; }

"$1" -c 'import ensurepip' 2>/dev/null || missing="$missing python3 python3-venv"
need mnexec mininet
need ip iproute2
need ifconfig net-tools
need unshare util-linux
need ping iputils-ping
need iperf3 iperf3
if [ "${2:-}" = test ]; then
    need chromium chromium
    need tshark tshark
    need openssl openssl
    need ethtool ethtool
    need brctl bridge-utils
    # Playwright's driver links against it.
    ldconfig -p | grep -q libatomic.so || missing="$missing libatomic1"
fi
[ -n "$missing" ] || exit 0

sudo=""
[ "$(id -u)" = 0 ] || sudo="sudo"
[ -t 0 ] || sudo="${sudo:+sudo -n}"
if command -v apt-get >/dev/null 2>&1 && $sudo true 2>/dev/null; then
    echo "Installing system packages:$missing"
    # Mininet's recommended packages would start Open vSwitch, which qroute does not use.
    $sudo apt-get update -qq &&
        $sudo env DEBIAN_FRONTEND=noninteractive \
            apt-get install -y -qq --no-install-recommends $missing >/dev/null &&
        exit 0
fi
echo "These system packages are missing, and could not be installed:$missing" >&2
echo "Tests that need them skip. Without Mininet, only the sim backend can run." >&2
