"""Huber's loss, least absolute deviations and quantiles: loops of weighted least-squares steps. Start at `plan.py`.

A *lane* is one target of one system, and arrays here have the lanes on their last axis.
"""
