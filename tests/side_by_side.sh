#!/usr/bin/env bash
# Runs each argument as a command, all at once, and fails if any of them does.
# The first one prints as it goes. What the others print is held back until they end, so that it stays in one piece.
set -euo pipefail

held_back() {
    local output status=0
    output=$(sh -c "$1" 2>&1) || status=$?
    [[ -z $output ]] || printf '\n%s\n' "$output"
    return $status
}
export -f held_back

# Unlike a shell's background jobs, those of xargs end at Ctrl-C.
{
    printf '%s\0' "$1"
    printf 'held_back %q\0' "${@:2}"
} | xargs -0 -n 1 -P $# bash -c
