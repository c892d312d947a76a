"""Totals of meters, such as a supplier's portfolio or a substation's feeders.

A group's forecast is the sum of its members' `mean`. It has no models, so it follows at once when a member joins or
leaves. Its intervals are its own, learned from the errors of that sum.

Start at `group`, which takes the members' `contributions` and issues the totals. Its parts are:

    roster       who the members are
    inbox        their forecasts by issue time, until each total has been issued
    totals       what goes into one issue, which `summing` adds up
    loads        what the members then read, and its sum
    bands        the quantiles around each sum, which `calibration` learns
    messages     what is published, and `alerts` what an operator is told
    storage      the state as bytes

Like a meter's step, none of this touches a clock or the network. The worker and the backtest each drive a `Group`.
"""
