"""What follows the meters' output, beside the agent and without ever holding it up.

`following` runs each of them on the partitions that the worker owns: `groups` adds up the totals, `archive` writes to
the database and answers questions from it, and `webhook` posts the alerts.
"""
