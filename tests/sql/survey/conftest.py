import pytest

from bloomguard.sql import Survey


@pytest.fixture
def survey_of(closing):
    def start(site):
        survey = closing(Survey(site.engine))
        survey.attach(site.Session)
        return survey

    return start


@pytest.fixture
def memory(open_site):
    return open_site("sqlite-memory")
