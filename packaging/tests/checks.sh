# shellcheck shell=bash
# Each check takes a claim and a command, prints one line, and ends the script
# if the claim is false. What the command printed stays in $output.

fail() {
    printf 'FAILED %s\n%s\n' "$1" "$output" >&2
    exit 1
}

# check CLAIM COMMAND...: it succeeds.
check() {
    expect "$1" '' "${@:2}"
}

# expect CLAIM PATTERN COMMAND...: it succeeds, and prints a line that matches.
expect() {
    output=$("${@:3}" 2>&1) || fail "$1"
    grep -Eq -e "$2" <<<"$output" || fail "$1"
    echo "ok     $1"
}

# refuse CLAIM PATTERN COMMAND...: it fails, and prints a line that matches.
refuse() {
    ! output=$("${@:3}" 2>&1) || fail "$1"
    grep -Eq -e "$2" <<<"$output" || fail "$1"
    echo "ok     $1"
}

# silent CLAIM COMMAND...: it succeeds, and prints nothing.
silent() {
    output=$("${@:2}" 2>&1) || fail "$1"
    [[ -z $output ]] || fail "$1"
    echo "ok     $1"
}

# soon COMMAND...: it succeeds within a minute.
soon() {
    local end=$((SECONDS + 60))
    until "$@" >/dev/null 2>&1; do
        ((SECONDS < end)) || {
            "$@"
            return
        }
        sleep 0.5
    done
}
