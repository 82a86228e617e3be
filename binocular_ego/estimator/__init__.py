"""The sliding-window estimator: its state, factors, solver set-up and marginalisation."""
