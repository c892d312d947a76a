"""Users' files and frames, read as readings. Start at `reader`.

A file goes through these in turn:

    opening      its bytes, unpacked
    formats      rows of text cells, by way of `encodings` and `delimited`
    trimming     a `sheet` of named columns, without titles and footers. `frames` makes one from a DataFrame
    series       each meter's rows, once `time_forms` and `roles` have told the columns apart by their `vocabulary`
    samples      with their `intervals`, their quantity, and their `placement` in time through the `wall_clock`
    merging      one run of samples for each meter, without repeats
    averaging    hours, which make the `table`

Cells are read by `stamp_columns` (with `spellings`), `numbers`, `temperatures` and `quality`. What is guessed or left
out goes into `notes`. `coming_weather` and `outlook_table` read other kinds of sheet, and `simulated` makes up the
demo's readings.
"""
