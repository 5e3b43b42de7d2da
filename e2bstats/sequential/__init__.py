"""Weights for each unit and period, balanced one period after another."""
