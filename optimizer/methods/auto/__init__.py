"""The default optimizer. `schedule` says how its parts take turns, and docs/auto.md what each is worth."""
