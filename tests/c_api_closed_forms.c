/* Checks the host's surfaces, G, noises and saves against closed forms, and prints each line that fails. */
#include <emsde.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#define EXPECT(condition) if (!(condition)) printf("line %d\n", __LINE__)
#define CLOSE(a, b) (fabs((a) - (b)) < 1e-12)

static int parabola(const double *y, double *value, double *gradient, double *hessian, void *fails) {
    *value = y[0] * y[0], gradient[0] = 2 * y[0], hessian[0] = 2;
    return fails != NULL;
}

static int along_normal(const double *point, const double *normal, double *alpha, void *fails) {
    (void)point;
    alpha[0] = normal[0], alpha[1] = normal[1];
    return fails != NULL;
}

static int constant(double t, const double *x, double *out, void *data) {
    (void)t, (void)x, (void)data;
    out[0] = 1;
    return 0;
}

static void check_geometry(const emsde_api *api) {
    emsde_surface *plane, *circle, *graph, *failing;
    emsde_transform *g, *wide, *broken;
    double zero[2] = {0, 0}, normal[2] = {3, 4}, x[2] = {0.75, 1}, out[2], back[2], tie[2] = {0, 2}, off[2] = {3, 0};
    EXPECT(api->hyperplane(2, zero, 1, &plane) == EMSDE_BAD_GEOMETRY);
    EXPECT(api->hyperplane(2, NULL, 1, &plane) == EMSDE_NULL_ARGUMENT);
    EXPECT(api->hyperplane(0, normal, 1, &plane) == EMSDE_BAD_SIZE);
    EXPECT(api->sphere(2, zero, 0, &circle) == EMSDE_BAD_GEOMETRY);
    EXPECT(api->graph(2, 2, parabola, NULL, 0, &graph) == EMSDE_BAD_SIZE);
    EXPECT(api->graph(1, 0, parabola, NULL, 0, &graph) == EMSDE_BAD_SIZE);
    EXPECT(api->level_set(1, parabola, NULL, NAN, &graph) == EMSDE_BAD_GEOMETRY);
    EXPECT(api->hyperplane(2, normal, 5, &plane) == EMSDE_OK && api->sphere(2, zero, 1, &circle) == EMSDE_OK);
    EXPECT(api->graph(2, 1, parabola, NULL, 0, &graph) == EMSDE_OK);
    EXPECT(api->graph(2, 1, parabola, x, 0, &failing) == EMSDE_OK);
    EXPECT(api->signed_distance(plane, 1, x, out) == EMSDE_OK && CLOSE(out[0], 0.25));
    EXPECT(api->project(circle, 1, x, out) == EMSDE_OK && CLOSE(out[0], 0.6) && CLOSE(out[1], 0.8));
    EXPECT(api->project(graph, 1, off, out) == EMSDE_OK && CLOSE(out[0], 1) && CLOSE(out[1], 1));
    EXPECT(api->normal(graph, 1, tie, out) == EMSDE_NO_UNIQUE_POINT);
    EXPECT(api->project(failing, 1, x, out) == EMSDE_CALLBACK_FAILED);

    EXPECT(api->transform_from_alpha(circle, along_normal, NULL, 1, &g) == EMSDE_BAD_GEOMETRY);
    EXPECT(api->transform_from_alpha(circle, along_normal, NULL, 0.5, &g) == EMSDE_OK);
    EXPECT(api->transform(g, 1, x, out) == EMSDE_OK && CLOSE(out[0], 0.75 + 0.6 * pow(0.75, 4) / 16));
    EXPECT(api->inverse(g, 1, out, back) == EMSDE_OK && CLOSE(back[0], 0.75) && CLOSE(back[1], 1));
    EXPECT(api->transform_from_alpha(plane, along_normal, NULL, 10, &wide) == EMSDE_OK);
    EXPECT(api->transform(wide, 1, x, out) == EMSDE_NOT_INVERTIBLE && isnan(out[0]));
    EXPECT(api->transform_from_alpha(plane, along_normal, x, 1, &broken) == EMSDE_OK);
    EXPECT(api->inverse(broken, 1, x, out) == EMSDE_CALLBACK_FAILED);
    api->release(g), api->release(wide), api->release(broken);
    api->release(plane), api->release(circle), api->release(graph), api->release(failing);
}

static void check_runs(const emsde_api *api) {
    enum { PATHS = 9000 };
    static double x[PATHS], saved[PATHS], dw[PATHS][4];
    double time = 0.5;
    emsde_model *model;
    emsde_run run = {.t1 = 1, .steps = 4, .seed = 3, .paths = PATHS, .x = x, .saves = 1, .save_at = &time, .saved = saved};
    EXPECT(api->model_from_points(1, 1, constant, constant, NULL, &model) == EMSDE_OK);
    for (run.noise = EMSDE_PHILOX; run.noise <= EMSDE_FAST; run.noise++) {
        EXPECT(api->run(model, &run) == EMSDE_OK);
        EXPECT(api->increments_of_noise(run.noise, 1, 0, 1, 4, 3, 0, PATHS, 0, 4, (double *)dw) == EMSDE_OK);
        int wrong = 0;
        for (int k = 0; k < PATHS; k++) wrong += !CLOSE(saved[k], 0.5 + dw[k][0] + dw[k][1]), x[k] = 0;
        EXPECT(wrong == 0);
    }
    EXPECT(api->run(model, &run) == EMSDE_BAD_NOISE);
    EXPECT(api->increments_of_noise(-1, 1, 0, 1, 4, 3, 0, 1, 0, 4, (double *)dw) == EMSDE_BAD_NOISE);
    run.noise = EMSDE_PHILOX, time = 0.3;
    EXPECT(api->run(model, &run) == EMSDE_BAD_SAVES);
    time = 2;
    EXPECT(api->run(model, &run) == EMSDE_BAD_SAVES);
    run.saved = NULL;
    EXPECT(api->run(model, &run) == EMSDE_NULL_ARGUMENT && api->run(model, NULL) == EMSDE_NULL_ARGUMENT);
    api->release(model);
}

int main(void) {
    Py_Initialize();
    const emsde_api *api = emsde_import();
    if (api == NULL) return PyErr_Print(), 2;
    check_geometry(api);
    check_runs(api);
    return 0;
}
