"""The numbers that were chosen by experiment, grouped by what they tune.

Numbers that follow from a formula, a paper or rounding error stand beside the code that uses them.
So do the coefficients of a few empirical formulas, and some thresholds of the instruments.
Those here were tuned on the problems of `bench.recovery`, `bench.honesty`, `bench.cameras` and
`bench.fourier`. `python -m bench.ablation --numbers` measures how far each can move. They are
internal, and are not meant to be changed by users.
"""


class Loop:
    """Stopping, for all the solvers of `auto`."""

    min_gain = 0.02  # a smaller relative drop is no progress; noise moves the residual that much
    far = 0.15  # a run above this distance may still be searching, so it gets more patience
    max_steps = 300  # of one start; by then a new one is the better use of the time
    power_steps = 20  # the power method is then within a tenth of the top eigenvalue


class HTP:
    patience = 2  # each step fits the support exactly, so a stall is final
    min_change = 1e-3  # a step that changes the residual less has kept its support
    operator_fit_steps = 4  # without a matrix, each costs as much as a whole gradient
    faint_misfit = 1.0  # of the mean power; the misfits below it are two thirds, and hold a quarter
    # The columns on a shortlist: the fewest, so many per nonzero, and the largest share of all.
    # To gather an entry costs thirty times as much as to read it in turn.
    shortlist = 48, 3, 0.01


class FISTA:
    goal = 0.01  # the step over the noise level; the rest is far below the statistical error
    patience = 40, 150  # steps, below and above `Loop.far`; momentum makes progress uneven
    max_steps = 3000  # total variation spreads changes by a few pixels per step
    # The share of the way to the present noise that the level moves in a step. What the data
    # hardly see, such as the phase of a broad object, moves only while the weights are high.
    tracking = 0.05


class Splitting:
    """Tuned on the holograms of `bench.holograms`."""

    min_pull = 0.13  # broad objects take steps in proportion
    firmness = 4  # the pull over the relative residual
    share = 0.5  # the pull on the values, relative to that on the wave and the differences
    relax = 1.7  # of each update; at 2 the iteration no longer contracts
    tracking = 0.2  # the share of the way to its goal that the level moves in a step
    # The limits for one step at a fixed point: an entry's move over the level, under a weight that
    # follows the noise and under a fixed one; the relative change of ‖z‖, and that of the level.
    max_move, max_growth, max_change = (0.05, 0.22), 0.003, 0.02
    usual_steps = 20  # after these the limit on moves is raised in proportion
    level_interval = 3  # steps between two measurements of the background, which cost a gradient
    clean = 2e-3  # below this residual the readings may be exact, and FISTA reaches them sooner


class Phase:
    """Clear objects. Tuned on measured HeLa cells, a measured beam and simulated cells."""

    variation = 1 / 6  # total variation's weight over that of the curvature
    knee = 0.01  # radians per pixel; steeper slopes are penalised less, so cells keep their height
    flat = 0.004, 0.01  # a slope and a curvature below which the penalties are quadratic
    outside = 0.1  # total variation's weight beyond the frame, where objects may go on
    typical = 0.03  # the slope and the curvature that the preconditioner assumes
    goal = 1.5e-3  # the change in one step, over the phase's own size
    max_steps = 150


class AMP:
    damping = 0.7  # the share taken of a GAMP or noise update; structured matrices need it
    isometry_damping = 0.85  # the same for VAMP, which is steadier
    goal = 0.01  # once the field is known this well, HTP is cheaper
    patience = 4, 30  # steps, below and above `Loop.far`; early progress is slow
    spike = 2.0  # a singular value this many times a Gaussian matrix's largest upsets GAMP


class RRR:
    spare = 1.15  # keeping this multiple of k entries shortens the search by a third
    tracking = 0.3  # the exponent with which the threshold follows the count above it
    interval = 10  # steps between checks; a check costs about as much as a small step
    damped = 0.98, 0.9  # trust and β with which it settles under short-time transforms
    ridge = 1e-3  # of the mean eigenvalue of AᴴA; weaker directions are hardly measured


class Starts:
    first_density = 0.01  # nonzeros per reading in the first fit, if k is not given
    density = 0.05  # the same for AMP and RRR, which can recover more
    many_nonzeros = 25  # from this k on, no entry need stand out, so an eigenvector is tried
    candidates = 3  # columns per nonzero that the eigenvector is taken on
    bright = 0.8, 5.0  # a reading's weight is ψ² / mean(ψ²) minus the first, at most the second
    seed_energy = 0.3  # share of the signal's energy in a ranked seed: the largest of ten entries
    min_contrast = 0.4  # below this spread of |a_ij|², pairs say more than columns. Gaussian: 1


class Restarts:
    work = 1.4e8  # multiply-adds in one step of all restarts together; about a second in all
    fit_work = 40  # fitting one nonzero costs as much as a product with this many columns
    fft_work = 200  # the cost of an FFT per reading, in multiply-adds
    min_for_matrix = 15  # the first ranked seeds are often wrong when k is large
    min_for_operator = 3  # its seeds are not ranked, and seldom fail alone
    max_count = 100  # recovery hardly improves beyond this
    # Starts that must find nothing better; neighbouring seeds often end alike. It also limits the
    # confirming starts, the rounds of rivals, the Fourier candidates and the restarts for advice.
    patience = 8


class Sparsity:
    """Finding k."""

    max_load = 0.5  # real unknowns per independent reading that a sparse fit may use
    few_faint = 0.1  # if a smaller share of the entries is lost in the noise, all are kept
    strictness = 1.0, 2.5  # nats, real and complex; about one kept entry in ten is then false
    negligible = 30  # in an exact fit, entries below this multiple of the residual are rounding


class Penalties:
    knee = 3.0  # reweighting halves the weight of an entry at this multiple of the threshold
    dual_steps = 2  # per step of total variation; with one, momentum makes the dual ring
    term_power = 12  # noise variances at which a coefficient saves as many nats as it costs


class Outliers:
    bulk = 0.85  # outliers lie beyond this quantile, which is 1.44 σ of a Gaussian
    too_bright = 3.3  # times that quantile of the amplitudes, which speckle does not reach
    too_far = 4.0  # times that quantile of the errors: about six σ
    by_chance = 1e-4  # a smaller share of outliers is the tail of the noise, and raises no doubt
    max_reviews = 6  # outliers of very different sizes come to light one size at a time
    probes = 16  # random fields, whose mean power is then right to within a factor of two


class Defects:
    """Bad pixels and lines in a hologram."""

    rounds = 3
    min_jump = 0.15  # of the median intensity; a smaller one does little harm
    over_typical = 4  # times the mean step between pixels, which noise does not reach
    over_beside = 1.5  # times the steps beside it, which fringes do not reach


class Camera:
    """Fitting dark level and exposure."""

    darkest = 0.005  # the quantile that first gives the dark level; speckle has deep nulls
    clipped_excess = 0.4, 1.4  # clipped speckle exceeds the level by this times its mean: ψ, ψ²
    floor = 0.1  # of the mean light or of a photon; fainter readings get no more weight
    uneven = 0.25  # the relative variance at which a reference wave shows in the readings
    max_step = 2.0  # the factor by which one review may change an exposure
    max_reviews = 40  # on clean data each gains a factor of two, so this reaches rounding error
    min_change = 0.04  # of the residual; what a review changes by less is lost in the noise


class Columns:
    """Recognising structure in an operator."""

    local = 0.45  # mean(|a|)² / mean(|a|²) is 0.64 for Gaussian entries, and 0.5 for 0/1 entries
    coherent = 0.85  # a cosine that independent columns do not reach on a sample of 32 rows
    disjoint = 0.05  # the cosine between the moduli of columns that share next to no reading
    same = 0.99  # the cosine between moduli that differ by no more than a mask's errors
    even = 0.8  # gains this even are equilibrated by a single pass over the matrix
    sweeps = 5  # of Sinkhorn's iteration; enough for gains that span a factor of 100


class Rivals:
    cuts = 4  # eigenvectors to cut along; the weakest link is not always in the first
    max_terms = 128  # entries that are moved or picked one by one, at quadratic cost
    neighbours = 4  # columns for each pick, among which a shorter list is sought
    learning_steps = 30  # of sparse Bayesian learning; more do no better
    faint = 0.2  # of the brightest entry; fainter ones may only make up for a wrong place
    screening_rows = 256  # over so many, a twin of twenty entries stands out from chance
    shortlist = 32  # places that are then tried on all rows


class Verdict:
    distinct = 0.1  # the relative distance of another answer; between exact fits, its square
    min_evidence = 5.0  # nats; a chance fit gets this far less than once in a hundred
    strong_evidence = 28.0  # nats that a loose fit needs, since it is the best of many starts
    margin = 1.6  # the multiple of its cost that a loose fit must save
    overwhelming = 3.0  # the multiple at which the search stops
    close_fit = 0.12  # a misfit ratio that keeps the error below `distinct`, noise or not
    loose_fit = 0.7  # the largest for a success: half of the readings' variance is explained
    loose_hologram = 0.85  # the same where a reference wave and a penalty leave no false minima
    max_load = 0.75  # real unknowns per reading, beyond which a fit proves nothing
    dense = 0.25  # nonzeros per entry or reading, beyond which sparsity singles out no answer
    sigmas = 5  # for tests on the residual; correlated columns widen its spread
    block = 32  # neighbouring readings that are taken to be equally bright
    residual_signal = 0.12  # a fit is underfit if further entries explain this share of its loss
    max_missing = 0.06  # the size of those entries, relative to x, that a success may leave
    max_shrunk = 0.2  # the same under a penalty or for plain Fourier data, which leave more
    nonlinear = 0.9, 0.7  # loss ratios below which |field|² or √|field| fits better than |field|


class Blur:
    """Tuned on coded patterns of star fields, with and without noise."""

    # Added to the squared transfer that a deconvolution divides by: while the width is first
    # guessed, and the least and the most once the spectrum shows how much of it is noise.
    first, least, most = 3e-3, 1e-5, 1.0
    with_reference = 0.03  # the least where there is a reference wave
    negative = 0.04  # the share of the light that the first guess may put below zero
    border = 3  # pixels that are left out, where the light beyond a frame is not known


class Prediction:
    every = 7  # one block in so many is hidden
    stagger = 3  # blocks by which the next row of them is shifted, so that no two touch
    clearly = 0.85  # the ratio of two errors from which the difference matters
    sigmas = 2.5  # standard errors from which it is not chance
    beyond_chance = 0.4  # a ratio that needs no such test; a small object may lie in one group
    groups = 40  # fewer could not show a difference of 2.5 standard errors
    ladder = 2.5, 3  # the factor between the weights that are tried, and the most steps
    worthwhile = 0.95  # the ratio of two errors from which another weight is taken
    # The largest share of the frames that a verdict leaves out, and by how many interquartile
    # ranges their error must lie beyond the upper quartile.
    trimmed = 0.05, 5
    dim = 0.1  # of the mean intensity; errors at dimmer pixels get no more weight than at this


class Minibatch:
    """Tuned, as `Scans` is, on the two measured scans and on those of `bench.scan_scenes`."""

    size = 0.7  # frames in a mini-batch, over the root of their number
    sizes = 2, 64  # the fewest and the most
    momentum = 0.7  # from pass to pass, at the full rate; 0.5 to 0.85 do about as well
    rates = 1.0, 0.5, 0.25, 0.12  # of the steps, in turn; lower ones average the noise away
    min_gain = 0.005  # the share of the loss that a pass must remove, or the next rate is taken
    max_passes = 200  # at one rate
    dark_rate = 0.5  # of a full step on a frame's dark level, since its gain moves at the same time
    bad_frame = 5, 0.002  # its loss is so many times its peers', and this share of a frame's light
    min_weight = 0.02  # of a bad frame, which may come right later


class Scans:
    object_floor = 1.0  # times the beam's usual brightness, added to the light that divides a step
    # Added to the mean of |x|² that divides the probe's step: the first, and the second times the
    # excess of |x|² where light passes. Behind a few holes, a mini-batch says little of the probe.
    probe_floor = 0.1, 0.5
    position_rate, position_momentum = 2.0, 0.6
    max_move = 0.5  # pixels in a pass
    margin = 12  # pixels by which a position may leave the scan
    trial_readings = 1 << 21  # in the part of a scan on which choices are made
    max_effort = 6  # the most that a smaller scan's passes are multiplied by
    first_passes = 20  # at the full rate on a whole scan of that size; fewer on a larger one
    trial_frames = 100, 400  # the fewest and the most in that part
    hidden = 3, 256  # every third frame of that part hides a quadrant, and so many of the others
    start_passes = 5, 12  # before the worse starts are dropped, and then before one is chosen
    start_gain = 0.02  # as `Minibatch.min_gain`, for those passes
    finalists = 3, 2.0  # the starts of a round that go on: the most, and their loss over the least
    settling_passes = 20  # the most, once positions may move
    trial_passes = 4  # before two explanations are compared
    worthwhile = 0.98  # the ratio of two held-out errors from which the more complex one is taken
    another_mode = 0.97  # the same for a mode, which costs half as much again in every pass
    stretch = 0.02  # of the scan; a larger one is reported
    # A larger stretch than the first is probably not all of it, unless it leaves under the second
    # share of the contrast unexplained.
    doubtful_stretch = 0.15, 0.01
    less_distorted = 0.995  # the same for a distortion of the scan, which adds only four unknowns
    weights = 0.5, 2.5, 6  # of total variation: the first, the factor to the next, and how many
    lead_frames = 600  # that fix the probe for the tiles of a large scan
    tile_frames = 2500  # the most in a tile that is sent to a cluster
    tile_margin = 2.0  # of further frames around a tile's own, in RMS radii of the beam
    max_modes, max_given_modes = 8, 64
    min_frames = 4
    half_passes = 8  # at each rate, for the half scans that measure the resolution
    mode_share = 0.02  # of the light, in a new mode
    sharp_shadow = 12  # Fresnel zones; a pinhole's pattern has about 3, and shows a false shadow
    # The unexplained share of the contrast below which no other start is tried, after one from a
    # sharp shadow and after others.
    promising = 0.25, 0.05
    # In dim light, long steps fill the estimate with noise. They are shortened to this times the
    # root of the contrast over the noise, but to no less than the second number.
    pace = 0.4, 0.05
    dim = 15  # photons in a pixel of the beam; below this the amplitude loss is visibly biased
    # The same for a success: in all, where the estimate then holds more signal than noise, and
    # beyond what the noise accounts for.
    max_unexplained = 0.5, 0.15
    hopeless = 0.8  # the same after the trials; above it the whole scan gets only a few passes
    min_overlap = 1.3  # the effective number of frames that light a pixel
    floor = 0.05  # the quantile of a far-field mean frame that is taken for its background at first
    blank = 0.02  # of its neighbours' light; a darker frame is left out
    lit = 0.15  # of the usual light; the lit region has more
    shadow_sigmas = 8  # the best of the shifts that are tried reaches 4 to 5 by chance


class Distortion:
    """Of a whole scan. A reach is how far a step moves the object at the beam's edge, in pixels."""

    rounds = 12  # the most steps
    relaxation = 1.8  # the object has adapted to about half of a distortion; above 2 it oscillates
    min_reach, max_reach = 0.02, 1.5  # the frames are not linear in a longer step
    chi_square = 13.3  # of a step's four numbers; chance exceeds it one time in a hundred


class Lamps:
    """Tuned on the two blood smears and on `bench.lamp_scenes`. Angles are in pupil radii."""

    bright = 0.3  # of the brightest frame's light; a dark-field frame has under a tenth
    together = 1.6  # the angle from their middle within which the brightest lamps must lie
    edge = 0.85, 1.15  # the angles between which a frame may be partly bright and partly dark
    # The standard deviations at which the pupil's edges are taken to be seen: in all frames
    # together, and in one. The best of the places that are tried reaches 5 and 4 by chance.
    edge_sigmas = 9, 5.5
    other_place = 1.05, 1.2  # how much better a place must show them: near the given one, or far
    misplaced = (
        0.2  # the share of bright-field frames that show another direction, in a wrong order
    )
    wider = 1.05  # times the pupil's radius and the outermost angle: the room that is left to them
    defocus = 2.0, 0.1  # the most that is searched for, and the step, in waves RMS
    false_defocus = 0.2  # that a tenth of a wave of coma seems to be
    focus_band = 0.1, 0.8  # the frequencies that it is judged at
    hidden = 3, 96  # every third frame hides a quadrant, but no more than about so many
    central = 9  # bright-field frames, whose mean is the start
    darkest = 0.002  # the quantile of a dark-field frame that is first taken for its dark level
    ring = 0.1  # the range of angles whose lamps are taken in a random order
    # Added to the light that divides a step, in the first pass and later. Twice or half as much do
    # about as well. The pupil is all but held at first, while the object is only a guess.
    object_floor, pupil_floor = (0.5, 3.0), (1e4, 2.0)
    degrees = 10, 4  # of the polynomials that are the pupil's phase and its amplitude
    core = 0.88  # the angle beyond which its amplitude is free
    gap = 3  # periods of the finest detail that the lens passes, between a frame and its repetition
    # Of a full step on the log of a gain, and the most. A gain that moves faster than the spectrum
    # takes the blame for detail that has not been found yet.
    gain_rate, max_gain_step = 0.5, 0.05
    first_passes = 12  # the fewest at the full rate, where the loss is too noisy to show progress
    min_gain = 0.02  # as `Minibatch.min_gain`
    rounds = 3, 10  # the fewest and the most tries at moving the array
    round_passes = 2  # before each
    probe = 0.04  # by how much the pupil is moved, to see where it belongs
    min_probed, max_probed = 6, 40  # frames
    min_move, max_move = 0.2, 2.0  # of the outermost of those lamps in a step, in units of `probe`
    pattern = 0.15  # the correlation of neighbouring readings from which a frame shows a pattern
    judged = 2.5  # the angle up to which frames decide the status
    max_unexplained = 0.35, 0.2  # for a success; the second if the order of the lamps is in doubt
    max_step = 1.45  # between neighbouring lamps, whose pupils then overlap by a sixth
    noticeable = 0.03  # the relative error in the array's height that is reported
    # The side of a tile in pixels: the least, the most for a cluster, and the most. A smaller tile
    # is mostly overlap, and in a larger one the pupil and the lamps' directions vary.
    tile_sides = 48, 256, 512
    tile_guard = 1 / 16  # of its side, at each edge, has no weight; and at least the `gap`
    zernike_samples = 96  # across the pupil; a finer one is thinned for the fit


class Pupils:
    """Tuned on the measured bead and on `bench.pupil_scenes`."""

    obstructed = 0.3, 0.7  # within this radius, an amplitude under this share of the rest's
    point_sigmas = 8  # by which a point must stand out; the best of a million pixels reaches 5
    faint = 0.01  # of its smoothed peak: the least light that is counted to a point
    rival = 0.1  # of its light, from which another region is another point
    spike = 3  # times what a perfect image could have beside such a neighbour
    room = 1.4, 10  # the window: so many times the point's extent, plus so many widths in focus
    sides = 64, 256  # frames up to the first are not cut; and the largest window
    grids, few_planes = (
        (2, 1.5),
        4,
    )  # the periodic grid over the window: for few planes, and for more
    planes = 7, 13  # the most that the search uses, and that a Gauss-Newton matrix does
    min_radius = 14  # of the pupil, in bins of that grid
    max_cutoff = 0.3  # of na · pixel / wavelength; 0.25 is Nyquist's, but little light is finer
    block = 1 << 18  # readings whose derivatives are computed at once, which then stay in the cache
    drifts = 3, 8  # the planes per term of a drift, and the most terms
    spread = 0.05  # of the focus, in waves RMS, from which its fit starts
    floors = 0.02, 0.1  # under the variance, of the usual light: the least, and the first guess
    first_steps, steps = 25, 60  # the most of one descent: on the low orders alone, and any other
    settled = 0.1  # standard errors from its optimum, at which a parameter is left
    significant = 10  # the χ² that a term must save; one of 80 does so by chance in one fit of 8
    strong = 300  # the same while the choice is strict
    rounds = 2, 5  # of choosing the terms: the strict ones, and the most
    sparser = 6, 12  # the terms that are kept of a dense fit, as further starts
    same = 0.04  # waves RMS; a start that is nearer to the best fit would only find it again
    twin_lead = 25  # the χ² by which a pupil must fit better than its twin: five sigmas
    starts = 5  # from reflections
    reflections, relaxation = (80, 10), (0.85, 0.9)  # their steps, and then plain ones; trust and β
    pattern_sigmas = 4  # from which the errors show a pattern
    # Shares of the readings' pattern that a fit may leave.
    near = 0.25  # with the low orders alone, for the others to be fitted from there
    negligible, promising = 0.001, 0.05  # which end the search, and which end the random starts
    max_unexplained = 0.05  # for a success; the measured bead leaves 0.01
    freer = 0.5  # of that share, which a free pupil must leave, since it is much noisier
    max_blur = 0.5  # of wavelength / na, behind which a free pupil is believed: Abbe's limit
    max_error = 0.02  # waves, in the median of the terms; one of a tenth of a wave could then hide


class Rings:
    """Tuned, as `Focus` and `Trials` are, on 32 plankton frames and those of `bench.holograms`."""

    # The width in log frequency of the mean that rings stand out from, and the weight of what then
    # shows. The narrow one ignores the object's own spectrum; the wide one finds near objects.
    scales = (0.1, 1.0), (0.3, 0.6)
    reach = 0.5  # of the frame's side; the fringes of finer detail fall beyond the frame
    any_phase = 0.55  # the weight of rings at any phase, against those of an absorbing object
    kept = 0.9  # the share of the gradient's power that binning keeps while the distance is open


class Focus:
    proposals = 5, 2  # the peaks of the rings and of the sharpness that are tried in a search
    rivals = 3  # the peaks of the rings that are tried against a given distance
    apart = 0.2  # between the logarithms of two distances that are different answers
    step = 0.18  # in the logarithm, between the trials around the best proposal
    fine_steps = 0.035, 3  # the same between the last trials, and the most steps that they may take
    prediction = 12.0  # standard deviations of the rings that a factor e in the error is worth
    margin = 1.0  # in the same unit: by how much a distance must lead, to count as found
    handicap = 0.5  # and by how much a peak of the sharpness must lead one of the rings
    min_fringe = 2.5  # pixels in the radius of a point's first fringe, below which no trial works
    sharp = 3.0  # the peak of the sharpness that then refutes a given distance
    disagreement = 0.6  # a frame's error alone, over that with the others, if they contradict it
    near, far = 0.03, 0.08  # relative errors: one is never remarked on, one can be out of focus
    # The planes on each side of one, their spacing in log distance, and the ratio of the errors at
    # which they are needed: for a first look, and to decide. Measured droplets reach 0.72, and
    # single objects 0.8.
    depths = (1, 0.2, 0.9), (4, 0.09, 0.78)
    other_depths = 0.75  # the same ratio for planes at other peaks, which also take up dust


class Trials:
    side = 128  # pixels
    spare = 1.4  # a frame with up to this multiple of side² pixels is not cut
    fringe = 8  # bins in the radius of a point's first fringe
    # The side of the hidden blocks in bins, the steps of splitting, and those for a clear object.
    # From 4 to 8 bins the choices are similar. But wide gaps and few steps both favour a smooth
    # estimate, so finer trials decide on a clear object and on a weight above the usual one.
    usual, fine = (6, 16, 10), (3, 60, 30)
    heat = 3, 0.7  # the weights start this much higher, and that excess falls by this per step
    # The usual weights, over the frame's contrast: of total variation and l1 for a sparse object,
    # of total variation for an absorbing one, and of the curvature for a clear one.
    sparse, absorbing, clear = (0.125, 0.05), 0.06, 0.1
    # The most that the contrast, and a clear object's usual weight, are taken to be. More is from
    # opaque objects, caustics or uneven light, which call for no more smoothing.
    max_contrast, max_clear = 0.25, 0.008


class Advice:
    restarts = 2  # for each correction of a large problem; a right one needs few
    improvement = 1.6  # the factor by which a correction must tighten the fit
    promising = 0.95  # a needless correction only fits one more number to the noise
    refuted = 0.07  # an answer that a correction moves by this much was no success
    floor = 0.15  # the least amplitude over the mean, at which the nulls look filled in
    speckle = 0.58, 0.81  # mean(ψ)² / mean(ψ²) of speckle, but not of its square or its root
    clipped = 0.002  # the share of readings at the maximum that suggests saturation


class Fourier:
    """The search for the object behind a plain Fourier pattern."""

    work = 2.4e7  # the default number of iterations is this over m^0.7,
    min_size = 52  # with m at least this, since small patterns are cheaper but hardly easier,
    min_steps = 16_000  # and never fewer than one round of Shrinkwrap takes
    restart_steps = 1000  # iterations that one of `Auto.restarts` stands for
    max_starts = 128  # side by side; more would each get too few steps
    speckle_lag = 4  # pixels between readings of different speckles
    oversampled = 0.93  # neighbours that differ by less, relative to those, share a speckle
    agreement = 2.5  # two estimates are one answer within this multiple of the residual,
    max_disagreement = 0.3  # but no more than this; unrelated ones are 1.3 apart
    sparsity_weight = 0.8  # 10% fewer nonzeros are worth a residual that is 8% larger
    small = 1024  # up to this many readings, other answers and near misses are common
    margin = 1.3  # the multiple of its cost that a fit must then save
    twin_steps = 8000  # further iterations in which to look for another answer


class Points:
    densities = 0.015, 0.05, 0.13, 0.27  # nonzeros per reading to try, if k is not given
    ceiling = 1.1  # if k is given, half the starts bet on equal points, and clip at this
    softness = 0.4  # shrinking the entries near the threshold halves the search for atoms
    sharpening = 0.6  # the share of the envelope's fall to undo; hard crystals need it
    max_fall = 10.0  # nats of intensity; to undo more would only raise the noise
    shells = 12  # of spatial frequency, to which the envelope is fitted
    steps = 20  # between checks; the fall of the residual takes about so many
    min_checks = 4  # from which the level of the residual is known
    history = 256  # and the most, so that it follows the threshold
    drop = 0.85  # the share of that level at which a start has found something
    sigmas = 3, 8  # standard deviations of a fall that is worth refining, and that is not chance


class Shrinkwrap:
    starts = 4  # in a round; about one in three finds a cluster of grains
    blur = 1.5  # pixels; it closes gaps in the support
    trust = 0.95  # below 1, so that the reflections settle on noisy data
    supports = 6  # drawn at each k
    ratio = 0.85  # of k from stage to stage
    smallest = 0.0025  # of the array; smaller objects are found as points
    regrowth = 1.8  # of k, before the second pass
    max_rise = 2.5  # a residual this many times the lowest shows that the support is too small
    fringe = 0.4  # the faintest entries are dropped, up to this multiple of the residual in norm


class Budget:
    """Limits on time and memory. They follow the machine, not the data."""

    block_entries = 1 << 20  # of an operator's matrix that are written out at once
    large_matrix = 1 << 22  # entries beyond the cache, from which a pass costs what it reads
    written_entries = 1 << 24  # an unknown operator up to this size is written out as a matrix
    single_readings = 1 << 16  # for fewer, the casts cost what single precision saves
    sample = 4096  # values for a quantile; and readings up to which a step is mostly overhead
    columns = 512  # that are written out and compared with each other
    inverted = 2048  # columns; beyond this, inverting AᴴA costs more than a search
    pair_scores = 1 << 34  # multiply-adds for scoring the pairs of columns for one signal
    twin_scan = 1 << 26  # readings times places, in the search for one signal's twins
    parallel_starts = 64  # with fewer rows, a step on a small matrix is mostly Python
    part_signals = 64  # the same for the part of a batch that one thread solves
    fourier_readings = 1 << 14  # of all parallel starts, on any device
    copies = 10  # arrays the size of a signal, and of a field, that are alive at the peak
    search_copies = 16  # the same for the fields of those starts, with cuFFT's work areas
    negligible_bytes = 1 << 26  # a smaller need is not worth asking the system about
    gpu_bytes = 1 << 24  # a CPU reads these in a millisecond; with less, a GPU gains little
