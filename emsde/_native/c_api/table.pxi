# The table that emsde.h imports. New calls go at its end.
#
# From c_api/handles: model_from_blocks, model_from_points, model_from_python, release_handle,
#     stopped_model_from_python, surface_from_python, transform_from_python
# From c_api/stepping: api_advance, api_increments, api_run, api_simulate, increments_of_noise, message, model_dim,
#     model_noise_dim
# From c_api/geometry: api_graph, api_hyperplane, api_inverse, api_level_set, api_normal, api_project,
#     api_signed_distance, api_sphere, api_transform, transform_from_alpha

cdef emsde_api api
api.abi, api.size, api.message, api.release = EMSDE_ABI, sizeof(emsde_api), message, release_handle
api.model_from_python = model_from_python
api.model_from_points, api.model_from_blocks = model_from_points, model_from_blocks
api.dim, api.noise_dim = model_dim, model_noise_dim
api.simulate, api.advance, api.increments = api_simulate, api_advance, api_increments
api.surface_from_python, api.project = surface_from_python, api_project
api.signed_distance, api.normal = api_signed_distance, api_normal
api.transform_from_python, api.transform, api.inverse = transform_from_python, api_transform, api_inverse
api.hyperplane, api.sphere, api.graph, api.level_set = api_hyperplane, api_sphere, api_graph, api_level_set
api.transform_from_alpha, api.stopped_model_from_python = transform_from_alpha, stopped_model_from_python
api.run, api.increments_of_noise = api_run, increments_of_noise

_C_API = PyCapsule_New(&api, "emsde._core._C_API", NULL)
