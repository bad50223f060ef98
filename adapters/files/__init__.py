"""Forecasts from spreadsheets, and schedules to CSV."""
