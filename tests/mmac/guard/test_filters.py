"""The bounds on the repaired model's input."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mmac
from mmac.data.dataset import load_dataset
from mmac.data.spec import DatasetSpec
from mmac.guard.filters import FILTERS
from mmac.guard.probes.augmentation_probe import fit_filters
from mmac.guard.student.model import InputFilter
from mmac.method.suspect import Suspect


@pytest.fixture(scope="module")
def photographs(real_data):
    return torch.tensor(load_dataset(DatasetSpec(name="cifar10", path=real_data / "cifar10")).test.images[:300]) / 255


def speckled(x):
    x = x.clone()
    x[:, :, 9:15, 20:26] = torch.rand(3, 6, 6, generator=torch.Generator().manual_seed(0))
    return x


def striped(x):
    return x + 0.1 * torch.sin(1 + 2 * torch.pi / 32 * (5 * torch.arange(32) + 9 * torch.arange(32)[:, None]))


@pytest.mark.parametrize(("name", "spoil"), [("speckle", speckled), ("stripes", striped)])
def test_a_filter_takes_out_what_is_foreign_and_leaves_new_photographs_alone(name, spoil, photographs):
    fitted = FILTERS[name]().fit(photographs[:200], getattr(mmac.RepairConfig(), f"filter_{name}"))
    new = photographs[200:]
    assert (fitted(new) - new).abs().mean() < 0.5 / 255

    def roughness(x):
        return (x - new).diff(dim=3).square().mean()

    assert roughness(fitted(spoil(new))) < 0.25 * roughness(spoil(new))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.*deprecated")
@pytest.mark.parametrize(("name", "spoil"), [("speckle", speckled), ("stripes", striped)])
def test_a_filter_that_is_traced_on_images_that_it_passes_by_still_filters_others(name, spoil, photographs):
    x = photographs[:20]
    fitted = FILTERS[name]().fit(x, 0)
    fitted.limit *= 1.01
    assert fitted(x) is x
    view = InputFilter({name: fitted})
    assert (view(spoil(x)) - spoil(x).clamp(0, 1)).abs().max() > 0.05
    for traced in (torch.export.export(view, (x,)).module(), torch.jit.trace(view, x)):
        torch.testing.assert_close(traced(spoil(x)), view(spoil(x)))


@pytest.mark.parametrize("name", FILTERS)
@given(count=st.integers(1, 4), channels=st.integers(1, 4), height=st.integers(1, 11), width=st.integers(1, 11))
def test_a_filter_that_may_touch_nothing_changes_no_clean_image_of_any_shape(name, count, channels, height, width):
    x = torch.rand(count, channels, height, width, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(FILTERS[name]().fit(x, 0)(x), x)


def test_speckle_that_overwhelms_every_component_leaves_the_mean_patch_at_every_pixel():
    x = torch.rand(50, 3, 7, 10, generator=torch.Generator().manual_seed(0))
    fitted = FILTERS["speckle"]().fit(x, 0)
    fitted.limit = torch.tensor(-1e6)
    assert (fitted(x) - 0.5).abs().max() < 0.03


def test_a_filter_is_left_out_if_it_is_off_or_spoils_the_clean_images(guard, backdoored):
    assert guard.summary.filters == list(FILTERS)
    images = backdoored.images.clone()
    images[:, :, ::2, ::2] = torch.rand(len(images), 1, 8, 8, generator=torch.Generator().manual_seed(0))
    suspect = Suspect(guard.network, images, guard.network.logits(images).argmax(1), "")
    assert fit_filters(suspect, mmac.RepairConfig(filter_stripes=0))
    assert not fit_filters(suspect, mmac.RepairConfig(filter_stripes=0, filter_speckle=1))
