"""Backdoor attacks, by the name of their trigger. Each is a subclass of `base.Attack`."""

from mmac.core.registry import Registry

_BUILT_IN = {
    "none": "mmac.attacks.base:NoAttack",
    "chessboard": "mmac.attacks.chessboard:Chessboard",
    "badnet": "mmac.attacks.patch:BadNet",
    "blend": "mmac.attacks.patch:Blend",
    "wanet": "mmac.attacks.wanet:WaNet",
    "input_aware": "mmac.attacks.input_aware:InputAware",
    "clean_label": "mmac.attacks.clean_label:CleanLabel",
    "blended": "mmac.attacks.blended:Blended",
    "sig": "mmac.attacks.sig:SIG",
    "adaptive_blend": "mmac.attacks.blended:AdaptiveBlend",
    "adaptive_patch": "mmac.attacks.adaptive_patch:AdaptivePatch",
    "tact": "mmac.attacks.tact:TaCT",
    "bpp": "mmac.attacks.bpp:Bpp",
    "ftrojan": "mmac.attacks.ftrojan:FTrojan",
    "custom": "mmac.attacks.custom:Custom",
}
_ADDED = {
    "pasted_object": "mmac.attacks.natural:PastedObject",
    "reflection": "mmac.attacks.natural:Reflection",
    "viewpoint": "mmac.attacks.natural:Viewpoint",
    "photo_filter": "mmac.attacks.natural:PhotoFilter",
    "fisheye": "mmac.attacks.natural:Fisheye",
    "motion_blur": "mmac.attacks.natural:MotionBlur",
    "shadow": "mmac.attacks.natural:Shadow",
    "rain": "mmac.attacks.natural:Rain",
    "grond": "mmac.attacks.grond:Grond",
    "dfba": "mmac.attacks.dfba:DFBA",
    "lotus": "mmac.attacks.lotus:Lotus",
}
ATTACKS = Registry("trigger", "mmac.attacks.base:Attack", _BUILT_IN, _ADDED)
