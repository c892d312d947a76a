"""Users' files and frames, read as readings. Start at `reader`.

A file goes through these in turn:

    opening      its bytes, unpacked
    formats      rows of text cells, from delimited text, workbooks, JSON, Parquet, NEM12 or Green Button
    trimming     a `sheet` of named columns for each table, by way of `headers` and `growing_table`.
                 `frames` makes one from a DataFrame
    selection    the tables and rows that are wanted
    series       each meter's rows (`meter_rows`) in one unit (`row_units`), once `time_forms`, `stamp_ends` and `roles`
                 have told the columns apart by their `vocabulary`: first the `load_columns`, then the `input_columns`
                 by their `input_names`
    samples      without `strays`, with their `intervals` and `quantities`, held if they come `on_change`, and with
                 their `placement` in time through the `wall_clock`
    merging      one run of samples for each meter, without repeats
    averaging    hours and any `interval_loads`, which after any `summing` make the `table`

Cells are made `plain_text`, and read by `stamp_columns` (with `spellings`), `numbers`, `units`, `temperatures`,
`input_values` and `quality`. The weather goes along with the loads as `inputs`. What is guessed or left out goes into
`notes`. `coming_weather` and `outlook_table` read other kinds of sheet, and `simulated` makes up the demo's readings.
"""
