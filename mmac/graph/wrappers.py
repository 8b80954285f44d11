"""Finding the model inside its wrappers, and the logits inside what it returns."""

from torch import Tensor, nn

from mmac.core.errors import MMACError


def unwrapped(model: nn.Module) -> nn.Module:
    """The model inside DataParallel, DistributedDataParallel or torch.compile."""
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return unwrapped(model.module)
    return unwrapped(model._orig_mod) if hasattr(model, "_orig_mod") else model  # type: ignore[arg-type]


def logits_of(output: object) -> Tensor:
    """Find the logits in what a model returns: a tensor, `.logits`, a 'logits' key, or a first element."""
    if isinstance(output, dict) and "logits" in output:
        output = output["logits"]
    output = getattr(output, "logits", output)
    if isinstance(output, tuple | list) and output:
        output = output[0]
    if not isinstance(output, Tensor):
        raise MMACError(
            f"The model returns a {type(output).__name__}. Return the logits, a tuple that starts with "
            "them, or an object with .logits."
        )
    return output
