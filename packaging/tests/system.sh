# shellcheck shell=bash
# A throwaway Debian 11, which has JetPack 5's glibc. It is a chroot, and runs no init.
# Needs common.sh, and a scratch folder in $work.
# shellcheck disable=SC2154

# debian_root SUITE ARCH [OPTION...] prints the path of a cached root. DEBIAN_MIRROR
# overrides debootstrap's mirror.
debian_root() {
    local root=$repo/target/debian-roots/$1-$2
    if [[ ! -d $root ]]; then
        need debootstrap debian-archive-keyring
        rm -rf --one-file-system "$root.new"
        mkdir -p "$root.new"
        isolated debootstrap --variant=minbase --arch="$2" "${@:3}" \
            "$1" "$root.new" ${DEBIAN_MIRROR:+"$DEBIAN_MIRROR"} >"$root.log" 2>&1 ||
            die "debootstrap failed; see $root.log"
        mv "$root.new" "$root"
    fi
    echo "$root"
}

debian_11() {
    debian_root bullseye "$@"
}

# Whatever the command mounts or starts is private, and ends with it.
isolated() {
    unshare --mount --propagation private --pid --kill-child "$@"
}

# Makes a copy of the system in $system, with the tests in /opt/tests.
new_system() {
    local root
    root=$(debian_11 amd64)
    system=$work/system
    cp -a "$root" "$system"
    cp -r "$repo/packaging/tests" "$system/opt"
}

inside() {
    isolated --net --root "$system" --mount-proc \
        env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin HOME=/root LC_ALL=C.UTF-8 "$@" </dev/null
}
