"""One meter's life, as a pure function from its state and its readings to a new state and messages.

Start at `step`, which reads as the stages of a reading. Each stage has its details in a module:

    place     `placement` turns a stamp into the second at which the reading begins
    collect   `samples` holds an hour's readings until it closes, and `hourly` (with `registers`) averages them;
              `conflicts` notices sources that overwrite each other
    correct   `corrections` takes readings for past hours into the `history`, and `late_weather` their weather
    relearn   `relearning` goes through that history again, without a `wrong_start`
    screen    `verdicts` judges a closed hour, by `screening` and by the declared `shutdowns`
    learn     `meter` advances the models and scores their `accuracy`, with the `weather` of its `station` as far as
              `weather_watch` finds that plausible
    issue     `outlook` gives the forecast with its status and warnings, `issuing` says what is published, `forecast`
              and `products` make the messages from their `rows`, and `alerts` words what was found

A meter with a `resolution` also closes `intervals` within the hour, and one with `days` has an `extended` forecast.
The operator's `adjustments` are taken out of each load, and put on the `curves` that are published, whose further
`columns` follow from the settings.

Off that way, `rolling` forecasts for a meter without readings and `silence` says when, `commands` are what a user can
tell it to do, `storage` turns the state into bytes, and `inspection` shows it to users with the `track_record`.
`position` says how far the meter has got, and `clock` and `calendar` give the local hours and holidays.
"""
