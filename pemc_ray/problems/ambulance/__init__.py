"""Ambulance diversion between two emergency departments. Time is in hours."""
