"""The kinds of alert, against which `--alert-kinds` is checked. docs/api.md says what each means."""

ALERT_KINDS = (
    *("bad-quality", "sentinel", "spike", "dropout", "flatline", "incomplete", "interval-mismatch", "too-slow"),
    *("conflicting-readings", "late-readings", "history-shortened", "relearned"),
    *("poor-accuracy", "no-weather", "implausible-weather", "level-shift", "overload", "over-capacity"),
    *("model-failure", "history-lost", "meter-failure", "silent-meter"),
    *("member-joined", "member-left", "late-member", "missing-member", "group-failure"),
)
