# shellcheck shell=bash
# The package that users have, from which an upgrade must work. Needs common.sh.
# shellcheck disable=SC2154

RELEASED_COMMIT=6ad0a91

# released_deb ARCH prints the path of that package, which is built once and then kept.
released_deb() {
    local folder=$repo/target/released/$RELEASED_COMMIT
    local package=$folder/gpuprio_$1.deb tree=$folder/source-$1
    if [[ ! -f $package ]]; then
        say "building the released package for $1"
        git -C "$repo" cat-file -e "$RELEASED_COMMIT^{commit}" ||
            die "this checkout lacks the released commit, $RELEASED_COMMIT"
        mkdir -p "$tree/target/cross" "$repo/target/cross/tools"
        git -C "$repo" archive "$RELEASED_COMMIT" | tar --extract --directory "$tree"
        ln -sfn "$repo/target/cross/tools" "$tree/target/cross/tools"
        SOURCE_DATE_EPOCH=$(git -C "$repo" log -1 --format=%ct "$RELEASED_COMMIT") \
            "$tree/packaging/build-debs" "$1" >&2
        mv "$tree"/target/debian/gpuprio_*_"$1".deb "$package"
        rm -rf "$tree"
    fi
    echo "$package"
}
