from typing import Annotated

from hypothesis import given
from hypothesis import strategies as st

from mmac.core.limits import COUNTS
from mmac.core.schema import Added, Config, content_id


class Released(Config):
    steps: int = 1


class Today(Released):
    signals: Annotated[int, Added(1)] = 4


class Holder(Config):
    inner: Today = Today()


@given(steps=st.integers(max_value=COUNTS["steps"]))
def test_a_stored_config_that_lacks_a_field_keeps_its_behaviour_and_its_name(steps):
    then = Released(steps=steps)
    now = Holder.stored({"inner": then.model_dump()})
    assert now.inner.signals == 1
    assert content_id(now) == content_id({"inner": then})
    assert Today(**then.model_dump()).signals == 4, "what a user types gets today's default"
    assert content_id(Today(steps=steps)) != content_id(then)
    assert Today.stored(Today(steps=steps).model_dump_json().encode()).signals == 4
