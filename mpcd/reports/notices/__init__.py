"""Notifications of alarms: which are due, what they say, and the loop that sends them."""
