import gc
import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import momineq as mi

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

DATA = Path(__file__).parent / "data"


def pytest_configure(config):
    """Keep every worker busy, and give each one thread, since together they fill the cores."""
    if config.getoption("dist", "no") == "load":
        config.option.dist = "worksteal"
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")


def pytest_collection_finish():
    """Keep the garbage collector from walking the libraries and the tests again and again."""
    gc.freeze()


@pytest.fixture
def anes():
    data = mi.datasets.anes_income.load_pandas().data
    data["income_hi"] = data["income_hi"].clip(upper=250)
    return data


@pytest.fixture(scope="session")
def shares():
    return pd.read_csv(DATA / "shares.csv")


@pytest.fixture(scope="session")
def entry():
    return pd.read_csv(DATA / "entry_game.csv")


def shared_data(name):
    path = Path(__file__).parents[2] / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"needs ../shared/data/{name}, which is not part of the project")
    return pd.read_csv(path)


@pytest.fixture(scope="session")
def markets():
    return shared_data("product_markets.csv")


@pytest.fixture(scope="session")
def schools():
    return {kind: shared_data(f"schools_{kind}.csv") for kind in ("stratified", "clustered")}
