# shellcheck shell=bash
# The machine's disk: Debian 11 with systemd. Needs common.sh, system.sh and qemu.sh.
# shellcheck disable=SC2154

GUEST_PACKAGES=systemd-sysv,dbus,udev,kmod,procps,jq,strace

# debian_11_machine ARCH prints the path of a cached folder with a `kernel` and a `disk`.
debian_11_machine() {
    local folder=$repo/target/debian-roots/machine-$1
    if [[ ! -d $folder ]]; then
        say "installing Debian 11 for $1"
        need debootstrap debian-archive-keyring e2fsprogs
        rm -rf --one-file-system "$folder.new"
        mkdir -p "$folder.new"
        install_debian "$1" "$folder.new" >"$folder.log" 2>&1
        grep -qx 'Debian is installed' "$folder.log" || die "that failed; see $folder.log"
        mv "$folder.new" "$folder"
    fi
    echo "$folder"
}

# install_debian ARCH FOLDER
install_debian() {
    local arch=$1 folder=$2 root=$2/root
    debootstrap --foreign --variant=minbase --arch="$arch" \
        --include="$GUEST_PACKAGES,linux-image-cloud-$arch" \
        bullseye "$root" ${DEBIAN_MIRROR:+"$DEBIAN_MIRROR"}
    dpkg-deb --fsys-tarfile "$root"/var/cache/apt/archives/linux-image-5.10*.deb |
        tar --extract --to-stdout --wildcards './boot/vmlinuz-*' >"$folder/kernel"
    cp "$repo/packaging/machine/second-stage" "$root"

    # The second stage runs the system's own programs, so a foreign one needs the machine.
    if [[ $arch == "$(dpkg --print-architecture)" ]]; then
        isolated chroot "$root" /second-stage
        mke2fs -q -t ext4 -d "$root" "$folder/disk" 2G
    else
        mke2fs -q -t ext4 -d "$root" "$folder/disk" 2G
        run_machine "$arch" "$folder/kernel" "$folder/disk" init=/second-stage -- --power-off
        # The disk was never unmounted. Its journal would later undo what debugfs writes.
        e2fsck -fp "$folder/disk" || (($? == 1))
    fi
    rm -rf --one-file-system "$root"
}

# copy_onto_disk DISK FOLDER TARGET copies what is in FOLDER into the disk's folder TARGET.
copy_onto_disk() {
    local complaints
    complaints=$(cd "$2" && find . -mindepth 1 \
        -type d -printf "mkdir $3/%P\n" -o -printf "write %P $3/%P\n" |
        debugfs -w -f - "$1" 2>&1 >/dev/null)
    # debugfs always exits with 0, and its first line is its version.
    [[ $complaints != *$'\n'* ]] || die "cannot copy $2 onto the disk: $complaints"
}
