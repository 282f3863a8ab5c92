"""Guards for SQLAlchemy sessions on SQLite and PostgreSQL, and a survey of whether they pay."""

from bloomguard.sql._api.async_guard import AsyncGuard
from bloomguard.sql._api.guard import Guard
from bloomguard.sql._api.survey import Survey
from bloomguard.sql._backends.key_spec import KeyColumns
from bloomguard.sql._lookups.explain import Explanation
from bloomguard.sql._survey.report import KeyReport, SurveyReport

__all__ = [
    "AsyncGuard",
    "Explanation",
    "Guard",
    "KeyColumns",
    "KeyReport",
    "Survey",
    "SurveyReport",
]
