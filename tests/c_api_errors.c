/* Calls the C API wrongly, and prints each line whose status is not the expected one. */
#include <emsde.h>
#include <math.h>
#include <stdio.h>

#define EXPECT(condition) if (!(condition)) printf("line %d\n", __LINE__)

static int coefficient(double t, const double *x, double *out, void *data) {
    out[0] = sqrt(x[0]);
    return data != NULL && t > 0.4;
}

int main(void) {
    Py_Initialize();
    const emsde_api *api = emsde_import();
    emsde_model *model, *failing;
    double x[2] = {1, -1}, dw[2] = {0, 0}, all[600], one;
    if (api == NULL) return PyErr_Print(), 2;
    EXPECT(api->model_from_points(0, 1, coefficient, coefficient, NULL, &model) == EMSDE_BAD_SIZE);
    EXPECT(api->model_from_points(1, 1, NULL, coefficient, NULL, &model) == EMSDE_NULL_ARGUMENT);
    EXPECT(api->model_from_points(1, 1, coefficient, coefficient, NULL, &model) == EMSDE_OK);
    EXPECT(api->model_from_points(1, 1, coefficient, coefficient, x, &failing) == EMSDE_OK);
    EXPECT(api->simulate(NULL, 0, 1, 4, 0, 0, 1, x) == EMSDE_NULL_ARGUMENT);
    EXPECT(api->simulate(model, 0, 1, 4, 0, 0, 1, NULL) == EMSDE_NULL_ARGUMENT);
    EXPECT(api->simulate(model, 0, 1, 4, 0, 0, -1, x) == EMSDE_BAD_SIZE);
    EXPECT(api->simulate(model, 0, 1, 4, 0, 0, 0, NULL) == EMSDE_OK);
    EXPECT(api->simulate(model, 0, 1, 0, 0, 0, 1, x) == EMSDE_BAD_GRID);
    EXPECT(api->simulate(model, 1, NAN, 4, 0, 0, 1, x) == EMSDE_BAD_GRID);
    EXPECT(api->simulate(failing, 0, 1, 2, 0, 0, 1, x) == EMSDE_CALLBACK_FAILED);
    EXPECT(api->advance(model, 0, -1, 2, dw, x) == EMSDE_BAD_GRID);
    EXPECT(api->advance(model, 0, 1, 2, dw, x) == EMSDE_PATH_FAILED && x[0] == 2 && isnan(x[1]));
    EXPECT(api->advance(model, 0, 1, 2, dw, x) == EMSDE_BAD_INPUT && x[0] == 2);
    EXPECT(api->increments(1, 0, 1, 4, 0, 0, 1, 3, 2, dw) == EMSDE_BAD_SIZE);
    EXPECT(api->increments(1, 0, 1, 1024, 5, 6, 1, 77, 600, all) == EMSDE_OK);
    EXPECT(api->increments(1, 0, 1, 1024, 5, 6, 1, 676, 1, &one) == EMSDE_OK && one == all[599]);
    EXPECT(api->project(NULL, 1, x, dw) == EMSDE_NULL_ARGUMENT);
    EXPECT(api->inverse(NULL, 1, x, dw) == EMSDE_NULL_ARGUMENT);
    api->release(model), api->release(failing), api->release(NULL);
    EXPECT(api->model_from_python(Py_None, NULL, NULL, &model) == EMSDE_PYTHON_ERROR && PyErr_Occurred());
    return 0;
}
