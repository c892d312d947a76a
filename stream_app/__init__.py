"""The service, commands and file handling around the forecasting models."""
