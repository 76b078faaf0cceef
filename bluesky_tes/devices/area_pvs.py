"""The PVs of an areaDetector, by their roles."""

from collections.abc import Mapping

PV_NAMES = {
    "acquire": "{cam}Acquire",
    "state": "{cam}DetectorState_RBV",
    "acquired": "{cam}ArrayCounter_RBV",
    "image_mode": "{cam}ImageMode",
    "trigger_mode": "{cam}TriggerMode",
    "array_callbacks": "{cam}ArrayCallbacks",
    "wait_for_plugins": "{cam}WaitForPlugins",
    "traces": "{cam}SizeY",
    "start_times": None,
    "enable": "{image}EnableCallbacks",
    "data": "{image}ArrayData",
    "field_type": "{image}ArrayData.FTVL",
    "data_type": "{image}DataType_RBV",
    "size0": "{image}ArraySize0_RBV",
    "size1": "{image}ArraySize1_RBV",
    "size2": "{image}ArraySize2_RBV",
    "published": "{image}ArrayCounter_RBV",
    "dropped": "{image}DroppedArrays_RBV",
}
OPTIONAL = {
    "state", "image_mode", "trigger_mode", "wait_for_plugins", "traces", "start_times", "field_type", "size1",
    "size2",
}  # fmt: skip
READ_BACK = ("image_mode", "trigger_mode", "array_callbacks", "enable")  # From the same name with _RBV.

# These are used only if the IOC has them.
EXTRAS = {
    "manufacturer": "{cam}Manufacturer_RBV",
    "model": "{cam}Model_RBV",
    "port": "{cam}PortName_RBV",
    "source": "{image}NDArrayPort_RBV",
    "bin_x": "{cam}BinX_RBV",
    "bin_y": "{cam}BinY_RBV",
    "reverse_x": "{cam}ReverseX_RBV",
}
# These are used only without image modes. ADCSimDetector and drivers made from it have them.
TIME_SERIES_EXTRAS = {"time_points": "{cam}NumTimePoints", "acquire_time": "{cam}AcquireTime"}


def pv_names(device: str, overrides: Mapping[str, str | None]) -> dict[str, str]:
    """Return the name for each role that is in use, with ``{cam}`` and ``{image}`` still to be filled in."""
    for role, pv in overrides.items():
        if role not in PV_NAMES:
            raise ValueError(f"{device}: no PV has the role {role!r}; the roles are {', '.join(PV_NAMES)}")
        if pv is None and role not in OPTIONAL:
            raise ValueError(f"{device}: the {role} PV is needed")
    names = {role: pv for role, pv in {**PV_NAMES, **overrides}.items() if pv is not None}
    if "start_times" in names and "image_mode" not in names:
        raise ValueError(f"{device}: without the image_mode PV, start times cannot be matched to arrays")
    names |= {f"{role}_rbv": f"{names[role]}_RBV" for role in READ_BACK if role in names}
    return names | EXTRAS | ({} if "image_mode" in names else TIME_SERIES_EXTRAS)


def advise(missing: list[str]) -> str:
    """Say which keywords of `AreaDetectorDigitizer` replace the PVs that an IOC lacks."""
    if {"acquire", "acquired"} <= set(missing):
        return "Give the prefix of the driver's PVs as cam=, such as cam='det1:'."
    if {"data", "published"} <= set(missing):
        return "Give the prefix of the StdArrays plugin's PVs as image=."
    roles = dict.fromkeys(role.removesuffix("_rbv").partition(":")[0] for role in missing)
    keywords = [f"{role}= (a number, or the name of a PV)" for role in roles if role not in PV_NAMES]
    if pvs := {role: None if role in OPTIONAL else "NAME" for role in roles if role in PV_NAMES}:
        keywords.append(f"pvs={pvs} (for each role, the PV's name in your IOC, or None where shown)")
    return f"Pass {' and '.join(keywords)}."
