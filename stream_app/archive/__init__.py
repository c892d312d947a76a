"""The archive: what was forecast and what was then read, in a SQL database. docs/archive.md describes its tables.

    entries     what the meters and the groups tell it
    writing     takes those in, and decides which forecast stood at the gate
    day_scores  sums up each day's errors, so that a month's scores need not read every hour
    reading     answers the three routes
    expiry      deletes old days and erased meters
    database    SQLite or PostgreSQL, with the `tables`

All of it blocks, and `thread` is the way to it from asyncio.
"""
