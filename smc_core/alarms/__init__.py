"""Alarms: conditions on a filter's estimates, which are raised and cleared. See docs/alarms.md.

`rules` reads the config's `alarms`, and `watch` follows them through the estimates with a
`detector` for each. They depend on nothing but the readings, so a replay gives the same events.
"""
