import numpy as np


def hubble_stars():
    from skimage import color, data

    h = color.rgb2gray(data.hubble_deep_field())
    return np.maximum(h - np.percentile(h, 95), 0)
