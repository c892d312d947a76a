"""One meter's life, as a pure function from its state and its readings to a new state and messages.

Start at `step`, which reads as the stages of a reading. Each stage has its details in a module:

    place     `placement` turns a stamp into the second at which the reading begins
    collect   `samples` holds an hour's readings until it closes, and `hourly` (with `registers`) averages them
    correct   `corrections` takes readings for closed hours into the `history`
    screen    `screening` judges a closed hour
    learn     `meter` advances the models, with the `weather` of its `station`
    issue     `forecast` makes the two messages from its `rows`, and `alerts` words what was found

Off that way, `silence` forecasts for a meter without readings, `storage` turns the state into bytes, and `inspection`
shows it to users with the `track_record`. `clock` and `calendar` give the local hours and holidays.
"""
