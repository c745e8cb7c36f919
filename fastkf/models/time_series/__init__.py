"""ARIMA, structural and factor models."""
