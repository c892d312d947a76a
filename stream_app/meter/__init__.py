"""One meter's life, as a pure function from state and readings to state and messages. Start at `step`.

A reading goes through these in turn:

    placement    its stamp becomes the second at which it begins
    samples      it waits with its hour's others, until `hourly` (with `registers`) averages them
    screening    the closed hour is judged
    meter        the hour advances the models, with the `weather` of its `station`
    forecast     their forecast becomes the two messages, by way of `formatting`

Off that way, `late` mends closed hours, `silence` forecasts without readings, `alerts` words what was found, `storage`
and `array_pages` turn the state into bytes, and `inspection` shows it to users with the `track_record`. `clock` and
`calendar` give the local hours and holidays.
"""
