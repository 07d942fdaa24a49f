"""Replaying past prices, and scoring the predictions."""
