"""The running service: the Faust agent, and everything that talks to Kafka or Redis.

To follow a batch of readings, read these four files in order:

    agent/batch.py     consumes a batch, and takes it through the numbered steps of the commit order
    agent/routing.py   decodes its records and groups their readings by meter
    agent/stepping.py  takes each meter through its `meter_run`: opens it, gives it its readings, works out what to save
    store/states.py    loads the meters' states from Redis, and saves them; `loading` and `writing` have the commands

The rest, from the top down. Each line imports only from the lines below it.

    service, admin               the worker's process; and `loadstream meters`, which works from outside it
    kafka, embedded, monitoring  the two ways to bring records in and send messages out; and Prometheus scrapes
    followers, fetcher           beside the agent: the groups, the archive and the webhook; and fetched weather
    agent                        what is done with records, whichever way they came
    store                        what is kept in Redis
    records, metrics, health, tls
"""
