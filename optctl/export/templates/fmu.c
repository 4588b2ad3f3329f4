typedef struct {
    Memory memory;
    double values[VARIABLES + 1]; /* by value reference */
    double start_time, samples;
    int status;
} Snapshot;

typedef struct {
    Snapshot now;
    fmi2CallbackLogger logger;
    fmi2ComponentEnvironment environment;
    char name[64];
    int has_warned;
} Instance;

static fmi2Status report(fmi2Component c, fmi2Status status, const char *message)
{
    const Instance *self = c;
    const char *category = status == fmi2Warning ? "logStatusWarning" : "logStatusError";
    if (self && self->logger) self->logger(self->environment, self->name, status, category, message);
    return status;
}

/* A number that is too large for the controller's precision counts as a missing one. */
static Real rounded(double value)
{
    const double largest = sizeof(Real) == sizeof(float) ? (double)FLT_MAX : DBL_MAX;
    return (Real)(value >= -largest && value <= largest ? value : (double)NAN);
}

static void publish(Snapshot *now)
{
    for (int j = 0; j < OUTPUTS; j++) now->values[FIRST_OUTPUT + j] = (double)now->memory.out[j];
}

/* Starts the controller from rest under the parameters start.* */
static void initialize(Snapshot *now)
{
    const double *start = now->values + FIRST_START;
    for (int i = 0; i < INPUTS; i++) now->memory.in[i] = rounded(start[source[i]]);
    for (int j = 0; FIRST_START + FIRST_OUTPUT + j < VARIABLES; j++) {
        now->memory.out[j] = rounded(start[FIRST_OUTPUT + j]);
    }
    restart(&now->memory);
    publish(now);
}

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }

const char *fmi2GetVersion(void) { return fmi2Version; }

fmi2Status fmi2Reset(fmi2Component c)
{
    Instance *self = c;
    if (!self) return fmi2Error;
    memset(&self->now, 0, sizeof self->now);
    memcpy(self->now.values, usual, sizeof usual);
    initialize(&self->now);
    return fmi2OK;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
        const fmi2CallbackFunctions *functions, fmi2Boolean visible, fmi2Boolean logging)
{
    Instance *self = calloc(1, sizeof *self);
    (void)resources, (void)visible, (void)logging;
    if (!self) return NULL;
    if (name) strncpy(self->name, name, sizeof self->name - 1);
    if (functions) {
        self->logger = functions->logger;
        self->environment = functions->componentEnvironment;
    }
    if (type != fmi2CoSimulation || !guid || strcmp(guid, GUID)) {
        report(self, fmi2Error, "This FMU is for co-simulation, with its own modelDescription.xml.");
        free(self);
        return NULL;
    }
    fmi2Reset(self);
    return self;
}

void fmi2FreeInstance(fmi2Component c) { free(c); }

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
        fmi2Real start_time, fmi2Boolean has_stop_time, fmi2Real stop_time)
{
    (void)has_tolerance, (void)tolerance, (void)has_stop_time, (void)stop_time;
    if (!c) return fmi2Error;
    ((Instance *)c)->now.start_time = start_time;
    return fmi2OK;
}

fmi2Status fmi2EnterInitializationMode(fmi2Component c) { return c ? fmi2OK : fmi2Error; }

fmi2Status fmi2ExitInitializationMode(fmi2Component c) { return c ? fmi2OK : fmi2Error; }

fmi2Status fmi2Terminate(fmi2Component c) { return c ? fmi2OK : fmi2Error; }

fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t n, const fmi2String kinds[])
{
    (void)on, (void)n, (void)kinds;
    return c ? fmi2OK : fmi2Error;
}

/* Takes each sample that is due from the start of the step until just before its end. */
fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real length, fmi2Boolean is_final)
{
    Instance *self = c;
    Snapshot *now;
    double due;
    int taken = 0;
    (void)is_final;
    if (!self) return fmi2Error;
    now = &self->now;
    due = SAMPLE_TIME > 0 ? (time + length - now->start_time) * RATE - 1e-3 : now->samples + 1;
    if (!(length > 0 && due - now->samples < 1e6)) {
        return report(c, fmi2Error, "A step must be longer than 0, and under a million samples.");
    }
    for (; now->samples < due; now->samples++, taken++) {
        for (int i = 0; i < INPUTS; i++) now->memory.in[i] = rounded(now->values[source[i]]);
        now->status = sample(&now->memory);
    }
    publish(now);
    if (taken < 2 || self->has_warned) return fmi2OK;
    self->has_warned = 1;
    return report(c, fmi2Warning, "A step is longer than the sample time, so the controller reads "
            "old measurements and may break its limits. Use the step size of DefaultExperiment.");
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference at[], size_t n, fmi2Real values[])
{
    for (size_t i = 0; i < n; i++) {
        if (!c || at[i] >= VARIABLES) return report(c, fmi2Error, "There is no such variable.");
        values[i] = ((Instance *)c)->now.values[at[i]];
    }
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference at[], size_t n,
        const fmi2Real values[])
{
    Instance *self = c;
    for (size_t i = 0; i < n; i++) {
        const int is_start = at[i] >= FIRST_START && at[i] < VARIABLES;
        if (!self || !(is_start || at[i] + 1.0 <= FIRST_OUTPUT)) {
            return report(c, fmi2Error, "Only an input or a parameter can be set.");
        }
        if (is_start && (self->now.samples > 0 || isnan(rounded(values[i])))) {
            return report(c, fmi2Error, "A start value must be finite, and set before any step.");
        }
        self->now.values[at[i]] = values[i];
        if (is_start) initialize(&self->now);
    }
    return fmi2OK;
}

fmi2Status fmi2GetInteger(fmi2Component c, const fmi2ValueReference at[], size_t n,
        fmi2Integer values[])
{
    for (size_t i = 0; i < n; i++) {
        if (!c || at[i] != VARIABLES) return report(c, fmi2Error, "There is no such variable.");
        values[i] = ((Instance *)c)->now.status;
    }
    return fmi2OK;
}

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *state)
{
    if (!c || !(*state || (*state = malloc(sizeof(Snapshot))))) return fmi2Error;
    memcpy(*state, &((Instance *)c)->now, sizeof(Snapshot));
    return fmi2OK;
}

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate state)
{
    if (!c || !state) return fmi2Error;
    memcpy(&((Instance *)c)->now, state, sizeof(Snapshot));
    return fmi2OK;
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *state)
{
    (void)c;
    if (state) free(*state), *state = NULL;
    return fmi2OK;
}

/* The standard asks for the functions below, though the model description rules out their use. */
#if defined(__GNUC__)
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif
#define REFUSED { return report(c, fmi2Error, "This FMU does not have that function."); }
#define ONLY_NONE { return n ? report(c, fmi2Error, "There is no such variable.") : fmi2OK; }
#define VALUES fmi2Component c, const fmi2ValueReference at[], size_t n

fmi2Status fmi2SetInteger(VALUES, const fmi2Integer v[]) ONLY_NONE
fmi2Status fmi2GetBoolean(VALUES, fmi2Boolean v[]) ONLY_NONE
fmi2Status fmi2SetBoolean(VALUES, const fmi2Boolean v[]) ONLY_NONE
fmi2Status fmi2GetString(VALUES, fmi2String v[]) ONLY_NONE
fmi2Status fmi2SetString(VALUES, const fmi2String v[]) ONLY_NONE
fmi2Status fmi2SetRealInputDerivatives(VALUES, const fmi2Integer k[], const fmi2Real v[]) REFUSED
fmi2Status fmi2GetRealOutputDerivatives(VALUES, const fmi2Integer k[], fmi2Real v[]) REFUSED
fmi2Status fmi2GetDirectionalDerivative(VALUES, const fmi2ValueReference known[], size_t m,
        const fmi2Real seed[], fmi2Real v[]) REFUSED
fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate s, size_t *n) REFUSED
fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate s, fmi2Byte b[], size_t n) REFUSED
fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte b[], size_t n, fmi2FMUstate *s)
        REFUSED
fmi2Status fmi2CancelStep(fmi2Component c) REFUSED

#define NO_STATUS(name, type) \
    fmi2Status name(fmi2Component c, const fmi2StatusKind kind, type *v) { return fmi2Discard; }
NO_STATUS(fmi2GetStatus, fmi2Status)
NO_STATUS(fmi2GetRealStatus, fmi2Real)
NO_STATUS(fmi2GetIntegerStatus, fmi2Integer)
NO_STATUS(fmi2GetBooleanStatus, fmi2Boolean)
NO_STATUS(fmi2GetStringStatus, fmi2String)
