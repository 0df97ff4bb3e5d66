"""Keeps MLflow up to date as a view of the results folder, from which it can always be rebuilt.

sync_link, sync_worker, sync_queue   the background process of a run, and its retry queue
sweep_sync, reconciler               find what MLflow lacks of a sweep, and send it
selection, cell_runs, overview       which runs should exist, and what they hold
sweep_views, views, charts           the prepared views of the UI
runs, clients                        the interface to MLflow: by `client`, or by SQL in `own_database`
"""
