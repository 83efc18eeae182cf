# shellcheck shell=bash
# What the scripts in this folder share.

export LC_ALL=C.UTF-8
umask 022
repo=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
# JetPack 5 has this glibc, and JetPack 6 a newer one.
# shellcheck disable=SC2034
readonly repo GLIBC=2.31

say() {
    printf '%s: %s\n' "${0##*/}" "$*" >&2
}

die() {
    say "$@"
    exit 1
}

usage() {
    printf 'usage: %s\n' "$1" >&2
    exit 2
}

# Prints the processor's name for the Debian architecture $1.
cpu_of() {
    case $1 in
    amd64) echo x86_64 ;;
    arm64) echo aarch64 ;;
    *) return 1 ;;
    esac
}

# Prints the path of the package that build-debs has made for the architecture $1.
deb() {
    local files=("$repo"/target/debian/gpuprio_*_"$1".deb)
    [[ -f ${files[0]} ]] || die "no package for $1; run packaging/build-debs first"
    echo "${files[0]}"
}

apt_as_root() {
    local sudo=()
    ((EUID == 0)) || sudo=(sudo)
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get -qq -o DPkg::Lock::Timeout=600 --no-install-recommends "$@" >&2
}

# Installs those of these Debian packages that are missing.
need() {
    local package missing=()
    for package; do
        dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null | grep -qx installed ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    say "installing ${missing[*]}"
    apt_as_root update || say "some package lists are out of date"
    apt_as_root install "${missing[@]}"
}
