"""Prediction-Enhanced Monte Carlo on Ray."""
