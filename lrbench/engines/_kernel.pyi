import numpy as np

def supported() -> bool: ...
def forward(
    widths: tuple[int, ...],
    parameters: np.ndarray,
    x: np.ndarray,
    z: np.ndarray,
    activations: np.ndarray = ...,
    dropout: float = ...,
    random: np.ndarray = ...,
    /,
) -> None: ...
def backward(
    widths: tuple[int, ...],
    parameters: np.ndarray,
    x: np.ndarray,
    slope: np.ndarray,
    activations: np.ndarray,
    dropout: float,
    gradient: np.ndarray,
    /,
) -> None: ...
