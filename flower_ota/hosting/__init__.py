"""Running a user's Flower app, unchanged, as one group of a job.

    app_setup.py                Builds the parts below for one job.
    app_group.py                The group of a whole app. It joins the app's own rounds to the job's.
    server.py, grid.py          The app's ServerApp in a thread of its own, and the Grid that it is given.
    rounds.py                   Which round a batch of the app's messages belongs to.
    metrics.py                  The app's metrics as columns, and the model that its server holds.
    client_group.py             The group of a ClientApp without its server.
    clients.py, failures.py     The ClientApp on the devices, and what is done when it raises an error.
    folder.py                   The folder in which the app works.

How the app's weighted sum is taken through the channel is explained in strategies/apps/.
"""
