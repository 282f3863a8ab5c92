"""Guards for SQLAlchemy sessions and connections, and a survey of whether they pay."""

from bloomguard.sql._api.async_guard import AsyncGuard
from bloomguard.sql._api.declared import Guarded
from bloomguard.sql._api.explain import Explanation
from bloomguard.sql._api.guard import Guard
from bloomguard.sql._api.survey import Survey
from bloomguard.sql._keys.spec import KeyColumns
from bloomguard.sql._survey.report import KeyReport, SurveyReport

__all__ = [
    "AsyncGuard",
    "Explanation",
    "Guard",
    "Guarded",
    "KeyColumns",
    "KeyReport",
    "Survey",
    "SurveyReport",
]
