"""Users' spreadsheets."""

import io

import numpy as np
import openpyxl
import pandas as pd


def workbook(**sheets):
    """The bytes of an xlsx file, from each sheet's rows."""
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()


def loads():
    """Eight weeks of hourly loads and temperatures, in local time and clear of any clock change."""
    stamps = pd.date_range("2025-05-05", periods=8 * 168, freq="h")
    noise = np.random.default_rng(0).normal(size=(2, len(stamps)))
    day = np.sin(2 * np.pi * (stamps.hour.to_numpy() - 9) / 24)
    temperature = 20 + 5 * day + noise[0]
    load = 100 + 15 * day + 8 * (stamps.day_of_week < 5) + temperature + noise[1]
    return pd.DataFrame({"timestamp": stamps, "load": load.round(1), "temperature": temperature.round(1)})


def save_loads(folder):
    """Write `loads.csv` and `loads.xlsx`."""
    loads().to_csv(folder / "loads.csv", index=False)
    loads().to_excel(folder / "loads.xlsx", index=False)
