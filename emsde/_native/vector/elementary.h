/* exp, log, pow, sin, cos, tanh and erfc on vectors: range reduction, then a polynomial.
   Lanes with rare arguments go to the C library one by one, so no lane affects another. */

#define LN2_HIGH 0x1.62e42feep-1 /* log 2 is cut short here, so that its product with an exponent is exact. */
#define LN2_LOW 0x1.a39ef35793c76p-33
#define ROUNDER 0x1.8p52 /* Adding 1.5 * 2^52 to a number leaves the nearest integer in the low bits. */
#define SERIES(x, terms) polynomial(x, terms, sizeof terms / sizeof *terms)

INLINE vec polynomial(vec x, const double *terms, int count) {
    vec sum = splat(terms[count - 1]);
    UNROLL for (int i = count - 2; i >= 0; i--) sum = fused(sum, x, splat(terms[i]));
    return sum;
}

NOINLINE vec redo_lanes(vec result, unsigned good, double (*function)(double, double), vec x, vec y) {
    double results[WIDTH], xs[WIDTH], ys[WIDTH];
    store(results, result), store(xs, x), store(ys, y);
    for (int i = 0; i < WIDTH; i++)
        if (!(good >> i & 1)) results[i] = function(xs[i], ys[i]);
    return load(results);
}

INLINE vec power_of_two(vec integer) { return as_vec((as_bits(integer + ROUNDER) << 52) + ONE_BITS); }

/* Returns m and sets the integer n, so that exp(x + low) = 2^n (1 + m). */
INLINE vec reduce_exp(vec x, vec low, vec *n) {
    static const double terms[] = {1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880,
                                   1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800};
    *n = fused(x, splat(0x1.71547652b82fep0), splat(ROUNDER)) - ROUNDER;
    vec r = fused(*n, splat(-LN2_HIGH), x) + fused(*n, splat(-LN2_LOW), low);
    return fused(r * r, SERIES(r, terms), r);
}

INLINE vec exp_of_sum(vec x, vec low) {
    vec n, mantissa = 1 + reduce_exp(x, low, &n);
    if (lanes_of(less(absolute(x), splat(700))) == ALL_LANES) return mantissa * power_of_two(n);
    /* 2^n may not be a normal number. As two factors, it underflows and overflows properly. */
    vec half = (n * 0.5 + ROUNDER) - ROUNDER, result = mantissa * power_of_two(half) * power_of_two(n - half);
    return pick(less(x, splat(-750)), splat(0), pick(less(splat(750), x), splat(INFINITY), result));
}

INLINE vec vector_exp(vec x) { return exp_of_sum(x, splat(0)); }

INLINE vec vector_tanh(vec x) {
    vec size = absolute(x), n, fraction = reduce_exp(2 * pick(less(splat(20), size), splat(20), size), splat(0), &n);
    vec scale = power_of_two(n), exp_minus_one = fused(scale, fraction, scale - 1);
    return with_sign(exp_minus_one / (exp_minus_one + 2), as_bits(x));
}

/* A positive normal x is 2^exponent times the result, which lies in [sqrt 1/2, sqrt 2). */
INLINE vec reduce_log(vec x, vec *exponent) {
    const uint64_t root_half = UINT64_C(0x3fe6a09e667f3bcd);
    bits shifted = as_bits(x) + (ONE_BITS - root_half);
    *exponent = as_vec(shifted >> 52 | as_bits(splat(0x1p52))) - (0x1p52 + 1023);
    return as_vec((shifted & MANTISSA) + root_half);
}

/* log m = 2 s + 2/3 s^3 + s^5 log_tail(s^2), for s = (m - 1) / (m + 1). */
INLINE vec log_tail(vec s_squared) {
    static const double terms[] = {2. / 5, 2. / 7, 2. / 9, 2. / 11, 2. / 13, 2. / 15, 2. / 17,
                                   2. / 19, 2. / 21, 2. / 23};
    return SERIES(s_squared, terms);
}

/* The logarithm of x / 2^shift, where x is positive, finite and not subnormal. */
INLINE vec shifted_log(vec x, vec shift) {
    vec exponent, f = reduce_log(x, &exponent) - 1;
    vec s = f / (f + 2), w = s * s;
    vec log_mantissa = fused(s, fused(w, fused(w, log_tail(w), splat(2. / 3)), -f), f);
    exponent -= shift;
    return fused(exponent, splat(LN2_HIGH), fused(exponent, splat(LN2_LOW), log_mantissa));
}

INLINE vec log_of_normal_number(vec x) { return shifted_log(x, splat(0)); }

INLINE vec vector_log(vec x) {
    mask tiny = less(x, splat(0x1p-1022));
    vec result = shifted_log(x * pick(tiny, splat(0x1p54), splat(1)), pick(tiny, splat(54), splat(0)));
    vec outside = pick(equal(x, splat(0)), splat(-INFINITY), splat(NAN));
    return pick(less(splat(0), x), pick(less(x, splat(INFINITY)), result, x), outside);
}

/* The rounding error of a product: a b - product. */
INLINE vec product_error(vec a, vec b, vec product) {
#ifdef NO_FUSED_MULTIPLY
    vec a_high = as_vec(as_bits(a) >> 27 << 27), b_high = as_vec(as_bits(b) >> 27 << 27);
    vec a_low = a - a_high, b_low = b - b_high;
    return a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low;
#else
    return fused(a, b, -product);
#endif
}

/* x^y = exp(y log x). y magnifies the error of log x, so the logarithm is carried as a sum of two doubles. */
INLINE vec vector_power(vec x, vec y) {
    vec exponent, m = reduce_log(x, &exponent), f = m - 1, d = m + 1, d_low = m - (d - 1);
    vec inverse = 1 / d, s = f * inverse, back = s * d;
    vec s_low = (f - back - product_error(s, d, back) - s * d_low) * inverse;
    vec w = s * s, cube = w * s, cube_low = product_error(w, s, cube) + s * product_error(s, s, w);
    vec third = cube * (2. / 3);
    vec third_low = product_error(cube, splat(2. / 3), third) + cube_low * (2. / 3) + cube * 0x1.5555555555555p-55;
    vec whole = exponent * LN2_HIGH, first = whole + 2 * s, second = first + third;
    vec rest = (whole - first + 2 * s) + (first - second + third) + third_low + 2 * s_low * (1 + w + w * w) +
               fused(cube * w, log_tail(w), exponent * LN2_LOW);
    vec log_high = second + rest, log_low = second - log_high + rest, product = y * log_high;
    vec result = exp_of_sum(product, fused(y, log_low, product_error(y, log_high, product)));
    unsigned good = lanes_of(less(splat(0x1p-1022), x)) & lanes_of(less(x, splat(INFINITY))) &
                    lanes_of(less(absolute(y), splat(1e18)));
    return good == ALL_LANES ? result : redo_lanes(result, good, pow, x, y);
}

/* (1 + 2 x) exp(x^2) erfc(x) stays near 1, and is smooth in (x - 4) / (x + 4) (Shepherd and Laframboise, 1981).
   The terms interpolate it, less 1, at Chebyshev points for x up to 28, where erfc underflows. They are good to 7e-17. */
INLINE vec vector_erfc(vec x) {
    static const double terms[] = {
        0.23299511862555256, -0.13962111684056255, 0.015379652102606133, 0.06809705425470212, -0.10103906603558063,
        0.09373283499798463, -0.06633036582729279, 0.03716751554242076, -0.016197733895959854, 0.005031969952329153,
        -0.0007577743061693371, -0.00019925669640425623, 0.00015062567141369432, -2.4398609353512906e-05,
        -1.1232086023404734e-05, 5.706827475068264e-06, 3.0994402010831546e-07, -8.187662562915786e-07,
        5.883230632914435e-08, 1.0181247475149971e-07, -9.456271524915692e-09, -8.906208663934622e-09};
    vec size = pick(less(splat(28), absolute(x)), splat(28), absolute(x)), square = size * size;
    vec factor = (1 + SERIES((size - 4) / (size + 4), terms)) / (1 + 2 * size);
    vec tail = factor * exp_of_sum(-square, -product_error(size, size, square));
    return pick(less(x, splat(0)), 2 - tail, tail);
}

/* sin(x + quarter_turns pi / 2) for |x| < 10^6, where the multiples of pi / 2 below are exact. */
INLINE vec turned_sine(vec x, uint64_t quarter_turns) {
    static const double odd[] = {-1. / 6, 1. / 120, -1. / 5040, 1. / 362880, -1. / 39916800, 1. / 6227020800,
                                 -1. / 1307674368000, 1. / 355687428096000};
    static const double even[] = {1, -1. / 2, 1. / 24, -1. / 720, 1. / 40320, -1. / 3628800, 1. / 479001600,
                                  -1. / 87178291200, 1. / 20922789888000};
    static const double half_pi[] = {0x1.921fb544p0, 0x1.0b4611a6p-34, 0x1.3198a2ep-69, 0x1.b839a252049c1p-104};
    vec rounded = fused(x, splat(0x1.45f306dc9c883p-1), splat(ROUNDER)), n = rounded - ROUNDER, r = x;
    UNROLL for (int i = 0; i < 4; i++) r = fused(n, splat(-half_pi[i]), r);
    bits quadrant = as_bits(rounded) + quarter_turns;
    vec w = r * r, sine = fused(r * w, SERIES(w, odd), r);
    return with_sign(pick(equal(as_vec(quadrant << 63 >> 1), splat(0)), sine, SERIES(w, even)), quadrant << 62);
}

static double library_sine(double x, double quarter_turns) { return quarter_turns != 0 ? cos(x) : sin(x); }

INLINE vec sine_or_cosine(vec x, uint64_t quarter_turns) {
    vec result = turned_sine(x, quarter_turns);
    unsigned good = lanes_of(less(absolute(x), splat(1e6)));
    return good == ALL_LANES ? result : redo_lanes(result, good, library_sine, x, splat((double)quarter_turns));
}

INLINE vec vector_sin(vec x) { return pick(equal(x, splat(0)), x, sine_or_cosine(x, 0)); }
INLINE vec vector_cos(vec x) { return sine_or_cosine(x, 1); }

#define ON_VECTORS(name, value) \
    case OP_##name: \
        for (int i = 0; i < count; i += WIDTH) { vec x = load(values + i); store(values + i, value); } break;
#define ON_NUMBERS(name, value) \
    case OP_##name: \
        for (int i = 0; i < count; i++) { double x = values[i]; values[i] = value; } break;

/* The long operations, in place. Inlined, they would crowd the accumulator out of its registers. */
NOINLINE void apply_function(int opcode, double *values, const double *operand, int count) {
    switch (opcode) {
        ON_VECTORS(exp, vector_exp(x))
        ON_VECTORS(log, vector_log(x))
        ON_VECTORS(sin, vector_sin(x))
        ON_VECTORS(cos, vector_cos(x))
        ON_VECTORS(tanh, vector_tanh(x))
        ON_VECTORS(erfc, vector_erfc(x))
        ON_VECTORS(power, vector_power(x, load(operand + i)))
        ON_VECTORS(floor, round_down(x))
        ON_NUMBERS(tan, tan(x))
        ON_NUMBERS(arcsin, asin(x))
        ON_NUMBERS(arccos, acos(x))
        ON_NUMBERS(arctan, atan(x))
        ON_NUMBERS(sinh, sinh(x))
        ON_NUMBERS(cosh, cosh(x))
        ON_NUMBERS(arcsinh, asinh(x))
        ON_NUMBERS(expm1, expm1(x))
        ON_NUMBERS(log1p, log1p(x))
        ON_NUMBERS(log2, log2(x))
        ON_NUMBERS(log10, log10(x))
        ON_NUMBERS(cbrt, cbrt(x))
        ON_NUMBERS(erf, erf(x))
        ON_NUMBERS(arctan2, atan2(x, operand[i]))
        ON_NUMBERS(fmod, fmod(x, operand[i]))
    }
}

/* A single number is copied across its vector, so that leftovers beside it cannot cause calls to the C library. */
static void apply_to_row(int opcode, double *values, double *operand, int count) {
    if (count == 1) store(values, splat(*values)), store(operand, splat(*operand));
    apply_function(opcode, values, operand, count);
}

/* search: the place of the last entry of a sorted table that is at most x. take: the entry at place x.
   Both stay inside the table, whatever x is. */
NOINLINE void look_up(int opcode, double *values, const double *table, int64_t length, int count) {
    for (int i = 0; i < count; i++) {
        double x = values[i];
        if (opcode == OP_take) {
            values[i] = table[x >= 0 && x < (double)length ? (int64_t)x : 0];
            continue;
        }
        int64_t place = 0;
        for (int64_t left = length; left > 1; left -= left / 2) place += (table[place + left / 2] <= x) * (left / 2);
        values[i] = (double)place;
    }
}
