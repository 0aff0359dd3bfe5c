"""Made-up tables, for the example DAGs, the tutorial and the demo. Nobody in them is real."""

from datetime import date
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from kanon_pipeline.core.numeric import Array

_DIAGNOSES = ["injury", "asthma", "influenza", "migraine", "depression", "diabetes", "arrhythmia"]
_LANGUAGES = ["English", "Spanish", "Mandarin", "Arabic", "Tagalog", "Polish", "Somali"]


def visits(day: date, postcodes: int = 30) -> pa.Table:
    """The same table for the same day, with fewer rows at weekends. Nobody comes on two days."""
    random = np.random.default_rng(day.toordinal())
    rows = int(random.normal(9_500 if day.weekday() > 4 else 12_000, 400))

    def skewed(count: int, power: float) -> Array:
        odds = np.arange(1, count + 1) ** -power
        return random.choice(count, rows, p=odds / odds.sum())

    age = (random.beta(1.7, 1.9, rows) * 98).astype(np.int32)
    postcode = skewed(postcodes, 0.9)
    insurer = np.array(["employer", "state", "private", "none"])[skewed(4, 1.3)]
    illness = np.clip(random.normal(age / 16, 2), 0, len(_DIAGNOSES) - 1).astype(int)
    return pa.table(
        {
            "patient_id": random.permutation(10**6)[:rows] + 10**6 * (day.toordinal() % 10**4),
            "age": age,
            "sex": random.choice(["female", "male", "other"], rows, p=[0.52, 0.477, 0.003]),
            "postcode": [f"{2100 + code:05}" for code in postcode],
            "language": pa.array(
                np.array(_LANGUAGES)[skewed(7, 2.4)], mask=random.random(rows) < 0.02
            ),
            "insurer": np.where((age >= 65) & (random.random(rows) < 0.9), "retiree", insurer),
            "diagnosis": np.array(_DIAGNOSES)[illness],
            "nights": random.poisson(0.4 + age / 60),
        }
    )


def write_visits(path: str | Path, day: date, postcodes: int = 30) -> str:
    return _write(visits(day, postcodes), Path(path))


def register(week: int) -> pa.Table:
    """A register of patients as it stands in some week from 0. People join, move and leave."""
    first, joining = 4_000, 150
    cohorts = range((first + joining * week) // 8_000 + 1)
    people = pa.concat_tables(visits(date.fromordinal(738_000 + i))[:8_000] for i in cohorts)
    people = people[: first + joining * week]
    number = np.arange(len(people))
    joined = np.maximum(0, (number - first) // joining + 1)
    leaves, moves = (
        joined + np.random.default_rng(i).geometric(0.002, len(people)) for i in (0, 1)
    )
    postcode = np.where(moves <= week, "02100", people["postcode"])
    columns = {
        "patient_id": number,
        "age": people["age"],
        "sex": people["sex"],
        "postcode": postcode,
    }
    bill = np.random.default_rng(2).integers(5_000, 5_000_000, len(people)) / 100
    return pa.table(columns | {"diagnosis": people["diagnosis"], "first_bill": bill}).filter(
        leaves > week
    )


def write_register(path: str | Path, week: int) -> str:
    return _write(register(week), Path(path))


def extract(people: int = 3_000) -> dict[str, pa.Table]:
    """Patients, their stays, and the diagnoses of each stay. One patient in five has no stay."""
    random = np.random.default_rng(people)

    def skewed(values: list[str], count: int) -> pa.Array:
        odds = np.arange(1, len(values) + 1) ** -1.3
        return pa.array(values).take(random.choice(len(values), count, p=odds / odds.sum()))

    patient_id = random.permutation(10 * people)[:people]
    of_stay = np.repeat(patient_id, random.geometric(0.55, people) * (random.random(people) < 0.8))
    stays = len(of_stay)
    of_diagnosis = np.repeat(np.arange(stays), random.integers(1, 4, stays))
    patients = {
        "patient_id": patient_id,
        "sex": random.choice(["female", "male"], people),
        "born": 2024 - (random.beta(1.7, 1.9, people) * 98).astype(np.int32),
        "postcode": skewed([f"{2100 + code:05}" for code in range(12)], people),
    }
    admitted = np.datetime64("2024-01-01") + random.integers(366, size=stays)
    return {
        "patients": pa.table(patients),
        "stays": pa.table(
            {
                "stay_id": np.arange(stays),
                "patient_id": of_stay,
                "ward": skewed(["general", "surgery", "cardiology", "maternity"], stays),
                "admitted": admitted,
            }
        ),
        "diagnoses": pa.table(
            {"stay_id": of_diagnosis, "diagnosis": skewed(_DIAGNOSES, len(of_diagnosis))}
        ),
    }


def extract_by(month: int, people: int = 3_000) -> dict[str, pa.Table]:
    """The same as it stands after some months of 2024, from 1 to 12."""
    patients, stays, diagnoses = extract(people).values()
    so_far = stays.filter(pc.less_equal(pc.month(stays["admitted"]), month))
    ids = np.asarray(patients["patient_id"])
    has_joined = np.where(
        np.isin(ids, stays["patient_id"]), np.isin(ids, so_far["patient_id"]), ids % 12 < month
    )
    return {
        "patients": patients.filter(has_joined),
        "stays": so_far,
        "diagnoses": diagnoses.filter(np.isin(diagnoses["stay_id"], so_far["stay_id"])),
    }


def write_extract(folder: str | Path, people: int = 3_000, month: int = 12) -> str:
    for name, table in extract_by(month, people).items():
        _write(table, Path(folder, f"{name}.parquet"))
    return str(folder)


def _write(table: pa.Table, path: Path) -> str:
    """As Parquet, unless the name ends in `.csv`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    (pyarrow.csv.write_csv if path.suffix == ".csv" else pq.write_table)(table, path)
    return str(path)
