# shellcheck shell=bash
# Steering the daemon's service, and looking at it. Needs checks.sh.

POLICY=/etc/gpuprio/gpuprio.toml
TEST_RULES=/etc/gpuprio/rules.d/test.toml
OVERRIDE=/run/systemd/system/gpuprio.service.d/test.conf

# property NAME [UNIT]
property() {
    systemctl show --value --property "$1" "${2-gpuprio}"
}

# status_is CONDITION: jq finds it true of the daemon's status.
status_is() {
    local status
    status=$(gpuprio status --json) && jq --compact-output --exit-status "., ($1)" <<<"$status"
}

# thread_named PID NAME prints the thread's id.
thread_named() {
    grep -slx "$2" "/proc/$1"/task/*/comm | cut -d / -f 5
}

engine() {
    thread_named "$(property MainPID)" gpuprio-engine
}

guardian() {
    pgrep --parent "$(property MainPID)" --exact gpuprio-guard
}

# has_fifo_priority THREAD PRIORITY
has_fifo_priority() {
    chrt --pid "$1" | paste --serial | grep "SCHED_FIFO.*priority: $2\$"
}

# has_cores THREAD LIST
has_cores() {
    taskset --cpu-list --pid "$1" | grep "list: $2\$"
}

# From now on, `logged` ignores what is in the journal already.
mark_journal() {
    journalctl --sync
    journal_mark=$EPOCHREALTIME
}

# logged PATTERN [JOURNALCTL_OPTION...]: the service's journal has such a line since the mark.
logged() {
    journalctl --unit gpuprio --since "@$journal_mark" --output cat "${@:2}" | grep -E "$1"
}

# is_replaced PID: systemd runs a daemon, and it is another than this one.
is_replaced() {
    local now
    now=$(property MainPID) && [[ $now != "$1" && $now != 0 ]] && systemctl is-active gpuprio
}

# The tests start the daemon more often than systemd's limit allows.
restart_daemon() {
    systemctl reset-failed gpuprio && systemctl restart gpuprio
}

# override SETTING... restarts the daemon with these settings on top of its unit.
override() {
    mkdir -p "${OVERRIDE%/*}"
    printf '%s\n' '[Service]' "$@" >"$OVERRIDE"
    systemctl daemon-reload && restart_daemon
}

remove_override() {
    [[ -f $OVERRIDE ]] || return 0
    rm -r "${OVERRIDE%/*}"
    systemctl daemon-reload
}

# begin_with DRIVER clears away what went before, and starts the shipped unit on a new GPU.
begin_with() {
    systemctl stop 'program@*' gpuprio
    rm -f $TEST_RULES
    remove_override
    # A busy program keeps the GPU, however slowly this machine gets to its next launch.
    printf '%s\n' '[daemon]' 'linger = "1s"' 'rt_runtime = "1s"' >$POLICY
    echo "DRIVER=$1" >/run/emulated-driver
    systemctl restart nv
    mark_journal
    restart_daemon
}

# A restart would hide a crash from the other checks.
check_no_crash() {
    expect "the daemon has not crashed meanwhile" '^0$' property NRestarts
}
