"""Policies: the mean outcome had each unit's own dose been changed by a rule."""
